"""The socket: its protocol, its bounds, its file and who may administer through it."""

import contextlib
import os
import pathlib
import re
import resource
import select
import socket
import stat
import subprocess

import pytest

from harness import PENSTOCK, Node, ReplyError, clean_environment, decision, encode, penstock
from harness import wait_for

IP = "203.0.113.7"
CHECK = ["CHECK", "ip", IP]
POLICY = """
filters: [{name: staff, match: {user: staff}, action: allow}]
limits:
  - {name: rate, limit: 5000/365d, algorithm: fixed-window}
  - {name: jobs, key: job, concurrent: 1}
"""
needs_root = pytest.mark.skipif(os.geteuid() != 0, reason="only root can act as other users")


def assert_closed(connection):
    with pytest.raises(ConnectionError):
        connection.read()


def descriptor_count(node):
    return len(os.listdir(f"/proc/{node.pid}/fd"))


def peak_megabytes(node):
    status = pathlib.Path(f"/proc/{node.pid}/status").read_text()
    return int(re.search(r"VmHWM:\s*(\d+)", status)[1]) // 1024


def test_replies_keep_their_order_whoever_answers_first(serve):
    connection = serve(POLICY).connect()
    rounds = range(1500)
    connection.socket.sendall(b"".join(
        encode(CHECK) + encode(["ECHO", n]) + encode(CHECK + ["user", "staff"]) for n in rounds))
    connection.socket.shutdown(socket.SHUT_WR)
    for n in rounds:
        assert decision(connection.read()).remaining == 4999 - n
        assert connection.read() == str(n)
        assert decision(connection.read()).rule == "staff"
    assert_closed(connection)


def test_admin_commands_run_in_order_with_decisions(serve):
    replies = serve(POLICY).pipeline([CHECK, ["BAN", IP, "1h"], CHECK, ["UNBAN", IP], CHECK] * 5)
    causes = [decision(reply).cause for n, reply in enumerate(replies) if n % 5 % 2 == 0]
    assert causes == ["ok", "ban", "ok"] * 5


def test_what_a_caller_sent_before_it_left_still_counts(serve):
    node = serve(POLICY)
    for ending in (b"", encode(["BAN", "192.0.2.1", "1h"])):
        connection = node.connect()
        connection.socket.sendall(encode(CHECK) * 2000 + ending)
        connection.close()
    wait_for(lambda: node.peek(ip="192.0.2.1").cause == "ban", "the ban")
    wait_for(lambda: node.peek(ip=IP).remaining == 1000, "the charges")


def test_a_flood_does_not_hold_up_another_caller(lab):
    node = lab.node(POLICY)
    flooder, modest = node.connect(), node.connect()
    assert flooder.call("PING") == modest.call("PING")
    node.freeze()
    flooder.socket.sendall(encode(CHECK) * 2000)
    modest.socket.sendall(encode(CHECK))
    node.thaw()
    assert decision(modest.read()).remaining >= 5000 - 257


def test_a_closed_connection_frees_its_slots(serve):
    node = serve(POLICY)
    holder = node.connect()
    assert holder.check(job="a").slot > 0 and node.check(job="a").verdict == "deny"
    holder.close()
    wait_for(lambda: node.check(job="a").verdict == "allow", "the slot", timeout=5)


def test_inline_commands_and_a_byte_at_a_time(lab):
    connection = lab.node(POLICY).connect()
    for byte in b'\r\nping\ncheck ip 203.0.113.7 ua "a b"\r\n' + encode(CHECK) + b"QUIT\r\nPING\n":
        connection.socket.sendall(bytes([byte]))
    assert connection.read() == "PONG"
    assert [decision(connection.read()).remaining for _ in range(2)] == [4999, 4998]
    assert connection.read() == "OK"
    assert_closed(connection)


def test_mistakes_quote_the_word_and_leave_the_connection_usable(lab):
    node = lab.node(POLICY)
    for command, expected in [
        (["CHECK", "ip"], "'ip' has no value; usage: CHECK NAME VALUE"),
        (["CHECK", "ip", "far\r\n+OK"], "far"),
        (["CHECK", *["a", "b"] * 1025], "1024 values"),
        (["CHEK", "ip", IP], "'CHEK'.*CHECK"),
        (["RELEASE"], "usage: RELEASE SLOT"),
        (["RELEASE", "x"], "'x' is not.*RELEASE SLOT"),
        (["GAUGE", "a", "1", "more"], "'more'.*usage: GAUGE NAME VALUE"),
        (["CL.THROTTLE", "k", 1, 0, 1], "'0' is not a count.*usage: CL.THROTTLE"),
        (["HELLO", 4], "^NOPROTO"),
        (["AUTH", "hunter2"], "^(?!.*hunter2).*without any password"),
        (["EXEC"], "without MULTI"),
    ]:
        error, pong = node.pipeline([command, ["PING"]])
        assert isinstance(error, ReplyError) and re.search(expected, str(error)), command[:4]
        assert pong == "PONG"


def test_multi_groups_commands_and_runs_none_after_a_mistake(serve):
    node = serve(POLICY)
    *_, done = node.pipeline([["MULTI"], CHECK, ["PING"], CHECK, ["EXEC"]])
    assert [done[0][6], done[1], done[2][6]] == [4999, "PONG", 4998]
    for unfit in (["BAN", IP, "1h"], ["EXPLAIN", "ip", IP]):
        *_, aborted = node.pipeline([["MULTI"], CHECK, unfit, ["EXEC"]])
        assert str(aborted).startswith("EXECABORT")
    assert node.pipeline([["MULTI"], CHECK, ["DISCARD"]]) == ["OK", "QUEUED", "OK"]
    assert node.peek(ip=IP).remaining == 4998


def test_cl_throttle_answers_as_redis_cell_documents(serve):
    node = serve(POLICY)
    assert node.call("CL.THROTTLE", "user123", 15, 30, 60) == [0, 16, 15, -1, 2]
    slow = ["cl.throttle", "slow", 2, 1, 3600]
    replies = node.pipeline([slow + [0], slow + [2], slow + [2], slow + [4], slow])
    assert [reply[:3] for reply in replies] == [
        [0, 3, 3], [0, 3, 1], [1, 3, 1], [1, 3, 1], [0, 3, 0]]
    assert [round(reply[3], -2) for reply in replies] == [0, 0, 3600, 0, 0]
    assert [round(reply[4], -2) for reply in replies] == [0, 7200, 7200, 7200, 10800]
    assert replies[3][3] == -1


def test_a_long_value_is_counted_and_only_a_command_above_4_mib_refused(lab):
    node = lab.node(POLICY)
    assert node.check(ip=IP, ua="x" * 4_000_000).remaining == 4999
    connection = node.connect()
    connection.socket.sendall(encode(CHECK) + encode(CHECK + ["ua", "x" * 4 * 2**20]))
    assert decision(connection.read()).remaining == 4998
    assert "larger than 4 MiB" in str(connection.read())
    assert_closed(connection)


def send_until_stalled(connection, data, most):
    """Returns how many bytes the node took."""
    connection.socket.setblocking(False)
    sent = 0
    while sent < most and select.select([], [connection.socket], [], 0.3)[1]:
        sent += connection.socket.send(data[sent % len(data):])
    connection.socket.settimeout(20)
    return sent


def test_a_caller_that_never_reads_is_held_back_and_loses_nothing(lab):
    node = lab.node(POLICY)
    command = encode(["ECHO", "x" * 10000])
    deaf = node.connect()
    sent = send_until_stalled(deaf, command * 10, 100 * 2**20)
    assert sent < 16 * 2**20
    assert node.check(ip=IP).verdict == "allow"
    assert all(len(deaf.read()) == 10000 for _ in range(sent // len(command)))


def test_requests_that_wait_for_redis_hold_their_sender_back(lab, redis):
    node = lab.node(POLICY, redis)
    redis.freeze()
    sent = send_until_stalled(node.connect(), encode(CHECK + ["ua", "x" * 60000]), 50 * 2**20)
    redis.thaw()
    assert sent < 16 * 2**20


@pytest.mark.unsanitized
def test_unfinished_commands_cannot_fill_the_node(lab):
    node = lab.node(POLICY)
    modest = node.connect()
    modest.socket.sendall(encode(CHECK)[:9])
    hoarders = [node.connect() for _ in range(100)]
    unfinished = encode(["ECHO", "x" * 4_000_000])[:-9]
    for hoarder in hoarders:
        with contextlib.suppress(ConnectionError):
            hoarder.socket.sendall(unfinished)
    modest.socket.sendall(encode(CHECK)[9:])
    assert decision(modest.read()).verdict == "allow"
    assert peak_megabytes(node) < 200
    wait_for(lambda: "connection_dropped" in node.log(), "the warning")


@pytest.mark.parametrize("bound", ["max_connections", "descriptors"])
def test_too_many_callers_are_told_so_and_the_others_go_on(lab, bound):
    node = lab.node(POLICY + ("max_connections: 20" if bound == "max_connections" else ""))
    assert node.call("PING") == "PONG"
    if bound == "descriptors":
        resource.prlimit(node.pid, resource.RLIMIT_NOFILE, (64, 64))
    before = descriptor_count(node)
    crowd = [node.connect() for _ in range(80)]
    assert "max number of clients" in str(crowd[-1].read())
    assert node.check(ip=IP).verdict == "allow"
    node.call("RELOAD")  # files can still be opened
    for connection in crowd:
        connection.close()
    wait_for(lambda: descriptor_count(node) <= before, "the connections to close")
    assert node.connect().call("PING") == "PONG"


@contextlib.contextmanager
def acting_as(uid):
    os.seteuid(uid)
    try:
        yield
    finally:
        os.seteuid(0)


@needs_root
@pytest.mark.parametrize("bound", ["max_connections", "descriptors"])
def test_a_user_who_takes_every_connection_locks_out_nobody_else(lab, bound):
    node = lab.node(POLICY + ("max_connections: 20" if bound == "max_connections" else ""))
    if bound == "descriptors":
        resource.prlimit(node.pid, resource.RLIMIT_NOFILE, (96, 96))
    with acting_as(54321):
        crowd = [node.connect() for _ in range(100)]
    assert "max number of clients" in str(crowd[-1].read())
    others = []
    for _ in range(5):
        with acting_as(54322):
            others.append(node.connect())
        assert others[-1].call("PING") == "PONG"
        with acting_as(54321):
            assert "max number of clients" in str(node.connect().read())
    assert node.call("BAN", "192.0.2.1", "1h")
    assert {connection.check(ip="192.0.2.1").cause for connection in others + crowd[:1]} == {"ban"}
    wait_for(lambda: "user=uid:54321" in node.log(), "the warning")


@needs_root
@pytest.mark.unsanitized
def test_a_user_who_fills_the_buffers_loses_only_its_own_connections(lab):
    node = lab.node(POLICY)
    large, command = node.connect(), encode(CHECK + ["ua", "x" * 4_000_000])
    large.socket.sendall(command[:-9])
    with acting_as(54321):
        hoarders = [node.connect() for _ in range(160)]
    for hoarder in hoarders:
        with contextlib.suppress(ConnectionError):
            hoarder.socket.sendall(command[:1_000_000])
    wait_for(lambda: "connection_dropped" in node.log(), "the warning")
    large.socket.sendall(command[-9:])
    assert decision(large.read()).verdict == "allow"


def test_with_no_descriptor_left_a_caller_waits_and_is_then_served(lab):
    node = lab.node(POLICY)
    node.call("PING")
    usual = resource.prlimit(node.pid, resource.RLIMIT_NOFILE)
    resource.prlimit(node.pid, resource.RLIMIT_NOFILE, (3, usual[1]))
    waiting = node.connect()
    wait_for(lambda: "accept_failed" in node.log(), "the warning")
    assert node.check(ip=IP).verdict == "allow"
    resource.prlimit(node.pid, resource.RLIMIT_NOFILE, usual)
    assert waiting.call("PING") == "PONG"


def test_a_stopping_node_answers_all_that_it_was_sent(serve):
    node = serve(POLICY)
    connection = node.connect()
    node.freeze()
    connection.socket.sendall(encode(CHECK) * 2000)
    node.process.terminate()
    node.thaw()
    assert [decision(connection.read()).remaining for _ in range(2000)][-1] == 3000
    assert_closed(connection)
    assert node.process.wait(20) == 0 and not node.socket.exists()


def test_a_node_runs_with_its_standard_descriptors_closed(lab):
    node = Node(lab.new_folder("node"), POLICY)
    node.command[:0] = ["sh", "-c", 'exec "$@" <&- >&- 2>&-', "-"]
    assert lab.start(node).call("BAN", IP, "1h") and node.check(ip=IP).cause == "ban"
    assert node.stop() == 0


def serve_on(path):
    return penstock("serve", "--socket", path, "--data-dir", path.parent / "other")


def test_a_stale_socket_is_replaced_and_a_live_one_left_alone(lab):
    node = lab.node(POLICY)
    node.kill()
    assert node.socket.exists()
    inode = node.start().socket.stat().st_ino
    second = serve_on(node.socket)
    assert second.returncode != 0 and "already in use" in second.stderr
    assert node.socket.stat().st_ino == inode and node.connect().call("PING") == "PONG"


def test_of_nodes_that_start_together_one_serves(lab):
    first = lab.node(POLICY)
    first.kill()
    rivals = [Node(lab.new_folder("rival"), flags=["--socket", first.socket]) for _ in range(4)]
    for rival in rivals:
        rival.where = None
        lab.start(rival)
    wait_for(lambda: sum(rival.running for rival in rivals) == 1, "three to give up")
    assert first.connect().call("PING") == "PONG"


def test_a_node_removes_no_file_but_its_own(lab):
    node = lab.node(POLICY)
    node.socket.unlink()
    node.socket.write_text("precious")
    assert node.stop() == 0
    assert "not a socket" in serve_on(node.socket).stderr
    assert node.socket.read_text() == "precious"


@needs_root
def test_the_socket_gets_its_folder_mode_and_group(lab):
    path = lab.folder / "new" / "folder" / "s"
    node = Node(lab.new_folder("node"), "{socket_mode: '0660', socket_group: daemon}",
                flags=["--socket", path])
    node.where = path
    lab.start(node)
    assert (stat.S_IMODE(path.stat().st_mode), path.group()) == (0o660, "daemon")


@needs_root
@pytest.mark.parametrize("group, extra_groups, may", [
    (54321, [54322], False), (1, [], True), (54321, [*range(50000, 50100), 1], True)])
def test_only_the_admin_group_may_administer(lab, group, extra_groups, may):
    node = lab.node(POLICY + "admin_group: '1'")
    said = subprocess.run(
        ["redis-cli", "-s", node.socket], input=f"ban 192.0.2.1 1h\nSTATS\nCHECK ip {IP}\n",
        user=54321, group=group, extra_groups=extra_groups, capture_output=True, text=True,
        cwd="/", timeout=60).stdout
    assert said.count("NOPERM") == (0 if may else 2) and "allow\n200" in said
    assert node.peek(ip="192.0.2.1").cause == ("ban" if may else "ok")


@needs_root
def test_the_nodes_own_user_may_administer(lab):
    node = Node(lab.new_folder("node"), POLICY, user=54321, group=54321, extra_groups=[])
    os.chown(node.folder, 54321, 54321)
    with open(PENSTOCK, "rb") as program:  # the build folder may be closed to that user
        node.command[0] = f"/proc/self/fd/{program.fileno()}"
        node.options["pass_fds"] = [program.fileno()]
        lab.start(node)
    said = [subprocess.run(["redis-cli", "-s", node.socket, "STATS"], user=user, group=54321,
                           extra_groups=[], env=clean_environment(), capture_output=True,
                           text=True, cwd="/", timeout=60).stdout for user in (54321, 54322)]
    assert "backend_type" in said[0] and "NOPERM" in said[1]
