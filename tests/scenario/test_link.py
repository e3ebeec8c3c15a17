"""The fate of each call on the connection to Redis, seen with no store in between."""

import signal
import subprocess
import time

import pytest

from deployments import REPLICATION, Cluster, Relay, info, slot_of
from harness import BUILD, wait_for

LONG = 15000


class Link:
    def __init__(self, port):
        self.process = subprocess.Popen([BUILD / "bin" / "link_driver", str(port)], text=True,
                                        stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        self.sent, self.results = 0, {}

    def send(self, *lines):
        self.process.stdin.write("".join(f"{line}\n" for line in lines))
        self.process.stdin.flush()
        self.sent += len(lines)
        return range(self.sent - len(lines), self.sent)

    def wait(self, numbers):
        for wanted in numbers:
            while wanted not in self.results:
                number, result = self.process.stdout.readline().strip().split(" ", 1)
                assert int(number) not in self.results, "a call ended twice"
                self.results[int(number)] = result
        return [self.results[number] for number in numbers]

    def count(self, key="k", times=1, timeout=LONG):
        return self.wait(self.send(*[f"{timeout} {key}"] * times))

    def state(self, key="k"):
        return self.wait(self.send(f"? {key}"))[0]

    def wait_until_up(self, key="k"):
        wait_for(lambda: self.state(key).startswith("up"), "the lane")


def answers(first, last):
    return [f"answered {number}" for number in range(first, last + 1)]


@pytest.fixture
def connect(lab):
    links = []

    def start(target):
        links.append(Link(target.url.rpartition(":")[2]))
        links[-1].wait_until_up()
        return links[-1]
    yield start
    for link in links:
        link.process.communicate(timeout=20)
        assert link.process.returncode == 0


def test_calls_keep_their_order_and_run_once_when_scripts_are_lost(redis, connect):
    link = connect(redis)
    for turn in range(5):
        redis.call("SCRIPT", "FLUSH")
        sent = [number for _ in range(20) for number in link.send(*[f"{LONG} k"] * 10)]
        assert link.wait(sent) == answers(200 * turn + 1, 200 * turn + 200)


def test_calls_of_one_turn_share_a_write(lab, redis, connect):
    relay, writes = Relay(lab, redis), []
    link = connect(relay)
    relay.to_redis = lambda data: writes.append(data.count(b"EVALSHA")) or data
    assert link.count(times=50) == answers(1, 50)
    assert [count for count in writes if count] == [50]


def test_a_late_reply_reaches_nobody(redis, connect):
    link = connect(redis)
    redis.freeze()
    assert link.count(times=3, timeout=50) == ["unknown"] * 3
    assert link.count() == ["refused"]
    redis.thaw()
    link.wait_until_up()
    assert link.wait(link.send(f"{LONG} k ECHO mine")) == ["answered mine"]
    assert redis.call("GET", "k") == "3"


def test_a_call_whose_connection_broke_is_not_sent_again(lab, redis, connect):
    relay = Relay(lab, redis)
    link = connect(relay)
    before = link.state()
    relay.to_node = lambda data: b""
    sent = link.send(f"{LONG} k")
    wait_for(lambda: redis.call("GET", "k"))
    relay.cut()
    assert link.wait(sent) == ["unknown"]
    relay.to_node = bytes
    relay.mend()
    link.wait_until_up()
    assert link.count() == ["answered 2"]
    assert int(link.state().split()[1]) > int(before.split()[1])


def test_a_stall_of_this_process_is_not_a_timeout(redis, connect):
    link = connect(redis)
    sent = link.send("1000 k BLPOP k 0")
    wait_for(lambda: info(redis)["blocked_clients"] == "1")
    link.process.send_signal(signal.SIGSTOP)
    redis.call("RPUSH", "k", "x")
    time.sleep(1.1)  # the stall itself
    link.process.send_signal(signal.SIGCONT)
    assert link.wait(sent) == ["answered"]
    assert link.state().startswith("up")


def test_a_busy_redis_is_left_alone_until_it_is_free(lab, connect):
    redis = lab.redis("--busy-reply-threshold", 10)
    link = connect(redis)
    hog = redis.connect()
    hog.socket.sendall(b"EVAL 'while true do end' 0\r\n")
    wait_for(lambda: "BUSY" in str(redis.pipeline([["PING"]])))
    assert link.count() + link.count() == ["not_run", "refused"]
    redis.call("SCRIPT", "KILL")
    hog.close()
    link.wait_until_up()
    assert link.count() == ["answered 1"]


def test_a_loading_redis_is_left_alone_until_it_has_loaded(lab, connect):
    redis = lab.redis("--key-load-delay", 5000, "--loading-process-events-interval-bytes", 1024,
                      "--rdbcompression", "no")
    link = connect(redis)
    redis.call("DEBUG", "POPULATE", 2000, "filler", 1024)
    loader = redis.connect()
    loader.socket.sendall(b"DEBUG RELOAD\r\n")
    wait_for(lambda: info(redis)["loading"] == "1")
    assert link.count() + link.count() == ["not_run", "refused"]
    redis.call("CONFIG", "SET", "key-load-delay", 0)
    link.wait_until_up()
    loader.close()
    assert link.count() == ["answered 1"]


def test_a_script_refused_by_a_replica_did_not_run(lab, redis, connect):
    relay, other = Relay(lab, redis), lab.redis(*REPLICATION)
    link = connect(relay)
    relay.lead_to(other)
    redis.call("REPLICAOF", "127.0.0.1", other.port)
    assert link.count() in (["not_run"], ["refused"], ["answered 1"])
    link.wait_until_up()
    assert link.count() == [f"answered {other.call('GET', 'k')}"]


def test_a_full_redis_answers_and_stays_up(redis, connect):
    link = connect(redis)
    redis.call("CONFIG", "SET", "maxmemory", 1)
    assert link.count()[0].startswith("answered OOM")
    assert link.state().startswith("up")


def test_the_queue_is_bounded(redis, connect):
    link = connect(redis)
    redis.freeze()
    for _ in range(16):
        link.send(*[f"{LONG} k PING"] * 1024)
    assert link.count() == ["refused"]
    redis.thaw()
    assert set(link.wait(range(link.sent - 16385, link.sent - 1))) == {"answered PONG"}


@pytest.mark.parametrize("junk", [b"HTTP/1.1 400 Bad Request\r\n", b"*2000000000\r\n"])
def test_junk_ends_the_connection_and_nothing_else(lab, redis, connect, junk):
    relay = Relay(lab, redis)
    link = connect(relay)
    relay.to_node = lambda data: junk if data == b":1\r\n" else data
    assert link.count() == ["unknown"]
    link.wait_until_up()
    assert link.count() == ["answered 2"]


def test_calls_follow_a_slot_as_it_moves(lab, connect):
    cluster = Cluster(lab)
    link, slot = connect(cluster), slot_of("k")
    source = cluster.owner("k")
    target = next(server for server in cluster.servers if server is not source)
    assert link.count() == ["answered 1"]

    cluster.begin_move(slot, target)
    target.call("SCRIPT", "FLUSH")
    assert link.count(times=20) == answers(2, 21)
    assert "errorstat_ASK" in info(source, "errorstats")

    both = "k MSET k 100 {k}new 1"
    assert link.wait(link.send(f"100 {both}")) in (["not_run"], ["unknown"])
    sent = link.send(f"{LONG} {both}")
    wait_for(lambda: "errorstat_TRYAGAIN" in info(target, "errorstats"))
    cluster.finish_move(slot, target)
    assert link.wait(sent) == ["answered OK"]

    cluster.move(slot, source)
    assert link.count(times=20) == answers(101, 120)
    assert source.call("GET", "k") == "120"
