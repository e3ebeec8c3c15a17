"""A memory store's state file, and the stored formats that every later release must read."""

import pathlib
import shutil

import pytest

from harness import Node, wait_for

FORMATS = pathlib.Path(__file__).parent / "formats"
CONFIG = """
lists:
  blacklist: {type: ip}
filters:
  - {name: blacklist, match: {ip: {in: blacklist}}, action: deny}
  - {name: trap, match: {path: /trap}, action: deny, ban: forever}
limits:
  - {name: api, key: user, limit: 5/1h}
"""


def fill(node):
    node.check(ip="203.0.113.1", path="/trap")
    node.call("BAN", "user=eve", "forever", "card testing")
    node.call("BAN", "203.0.113.2", "forever")
    node.call("UNBAN", "203.0.113.2")
    node.call("LIST", "ADD", "blacklist", "198.51.100.0/24", "203.0.113.2")
    node.call("LIST", "DEL", "blacklist", "203.0.113.2")
    node.call("OVERRIDE", "SET", "api", "user=bob", "50/1h")
    node.call("POLICY", "PUSH", CONFIG + "  - {name: pushed, key: team, limit: 7/1h}\n")


def assert_filled(node):
    trapped = node.peek(ip="203.0.113.1")
    assert (trapped.cause, trapped.rule, trapped.wait_ms) == ("ban", "trap", -1)
    assert node.peek(user="eve").cause == "ban"
    assert "card testing" in str(node.call("BANS"))
    assert node.peek(ip="203.0.113.2").cause == "ok"
    assert node.peek(ip="198.51.100.7").cause == "filter"
    assert node.peek(user="bob").limit == 50
    assert node.peek(team="blue").limit == 7


def unstarted_node(lab):
    node = Node(lab.new_folder("node"), CONFIG)
    node.data_dir.mkdir()
    return node


def test_everything_survives_a_restart(lab):
    node = lab.node(CONFIG)
    fill(node)
    assert node.stop() == 0
    assert_filled(node.start())


def test_a_ban_is_saved_soon_and_survives_a_kill(lab):
    node = lab.node(CONFIG)
    node.call("BAN", "user=eve", "1h")
    wait_for((node.data_dir / "state.bin").exists, "the state file")
    node.kill()
    assert node.start().peek(user="eve").cause == "ban"


def test_a_state_of_many_pieces_is_saved_whole(lab):
    node = lab.node(CONFIG)
    node.pipeline(["BAN", f"10.0.{n // 250}.{n % 250}", "1h", "x" * 200] for n in range(3000))
    assert node.stop() == 0
    assert node.start().stats()["banned_ips"] == 3000


@pytest.mark.parametrize("spoil, cause", [
    (lambda data: data[:-9], "damaged"),
    (lambda data: data.replace(b"eve", b"ava"), "damaged"),
    (lambda data: data.replace(b"state 1", b"state 2"), "newer release"),
    (lambda data: b"", "not a Penstock state file"),
])
def test_an_unreadable_file_is_reported_and_never_overwritten(lab, spoil, cause):
    node, spoilt = unstarted_node(lab), spoil((FORMATS / "state-1.bin").read_bytes())
    (node.data_dir / "state.bin").write_bytes(spoilt)
    lab.start(node).call("BAN", "user=mallory", "1h")
    assert cause in node.stats()["store"]["warning"]
    assert node.stop() == 0
    assert (node.data_dir / "state.bin").read_bytes() == spoilt


def test_an_unwritable_directory_is_one_warning(lab):
    node = Node(lab.new_folder("node"), CONFIG)
    node.data_dir.write_text("a file, where a directory should be")
    lab.start(node).call("BAN", "user=eve", "1h")
    assert "Not a directory" in wait_for(lambda: node.stats()["store"]["warning"], "the warning")
    node.call("BAN", "user=mallory", "1h")
    assert node.peek(user="eve").cause == "ban"
    assert node.stop() == 0
    assert node.log().count("state_not_kept") == 1


def test_only_the_first_node_writes_to_a_shared_directory(lab):
    first = lab.node(CONFIG)
    second = Node(lab.new_folder("node"), CONFIG)
    second.data_dir.symlink_to(first.data_dir)
    lab.start(second).call("BAN", "user=mallory", "1h")
    assert "another node" in second.stats()["store"]["warning"]
    first.call("BAN", "user=eve", "1h")
    assert (first.stop(), second.stop()) == (0, 0)
    first.start()
    assert [first.peek(user=user).cause for user in ("eve", "mallory")] == ["ban", "ok"]


def test_a_state_file_of_format_1_opens(lab):
    node = unstarted_node(lab)
    shutil.copy(FORMATS / "state-1.bin", node.data_dir / "state.bin")
    assert_filled(lab.start(node))


def test_a_namespace_of_format_1_opens(lab):
    redis = lab.redis()
    redis.stop()
    shutil.copy(FORMATS / "redis-1.rdb", redis.folder / "dump.rdb")
    node = lab.node(CONFIG, redis.start())
    assert_filled(node)
    assert redis.fcall("UNBAN", "user=eve") == 1
    wait_for(lambda: node.peek(user="eve").cause == "ok", "the lift")
