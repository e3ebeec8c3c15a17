"""Counters as format 1 stores them. Every later release must read these keys and values."""

import pytest

from harness import wait_for

DAY_MS = 86_400_000
IPV4 = ("penstock:{ex}1xgwiAcb007107", "203.0.113.7")
IPV6 = ("penstock:{jd}1xgwiA2001:db8::/64", "2001:db8::1")


def packed(*fields):
    return b"".join(number.to_bytes(size, "little") for number, size in fields)


def bucket(used, used_size, progress_size):
    return lambda now: packed((now * 64, 6), (used, used_size), (0, progress_size))


def window(now):
    return packed((now, 6), (70, 7), (300 * DAY_MS, 5))


def slices(size):
    return lambda now: packed((now // (30 * DAY_MS), 6), (300 * DAY_MS, 5),
                              *((hits, size) for hits in (0, 0, 40, 0, 0, 0, 0, 0, 0, 20, 10)))


def now_of(redis):
    return int(redis.call("TIME")[0]) * 1000


@pytest.mark.parametrize("algorithm, value_at", [
    ("token-bucket", bucket(70, 2, 4)), ("token-bucket", bucket(70, 6, 5)),
    ("fixed-window", window), ("sliding-window", slices(2)), ("sliding-window", slices(6))])
def test_each_stored_form_opens(lab, redis, algorithm, value_at):
    node = lab.node(f"limits: [{{name: requests, limit: 100/300d, algorithm: {algorithm}}}]", redis)
    for key, ip in IPV4, IPV6:
        redis.call("SET", key, value_at(now_of(redis)), "PX", 420 * DAY_MS)
        assert [node.check(ip=ip).remaining for _ in range(2)] == [29, 28]


def test_the_stored_keys_of_a_named_value_and_of_slots_open(lab, redis):
    node = lab.node("""
        limits:
          - {name: users, key: user, limit: 100/300d}
          - {name: uploads, concurrent: 5}
        """, redis)
    now, other_node = now_of(redis), (77, 6)
    redis.pipeline([
        ["SET", "penstock:{Z3}bH0NXvuser=bob", bucket(70, 2, 4)(now)],
        ["SET", "penstock:{ex}:slots:VK-Nfbcb007107", packed(other_node, (3, 6))],
        ["SET", "penstock:{Ok}:roll", packed(other_node, (now + DAY_MS, 6))]])
    assert node.check(user="bob").remaining == 29
    assert node.check(ip=IPV4[1]).remaining == 1


@pytest.mark.parametrize("algorithm", ["token-bucket", "fixed-window", "sliding-window"])
def test_a_longer_period_lengthens_the_life_of_a_key_written_in_place(lab, redis, algorithm):
    config = f"limits: [{{name: requests, limit: 1000/%s, algorithm: {algorithm}}}]"
    node, (key, ip) = lab.node(config % "1h", redis), IPV4
    wait_for(lambda: node.check(ip=ip, cost=10) and
             "cmdstat_setrange" in redis.call("INFO", "commandstats"), "a write in place")
    assert 0 < redis.call("PTTL", key) < DAY_MS
    node.reload(config % "300d")
    answer = node.check(ip=ip)
    assert redis.call("PTTL", key) > answer.reset_ms - 60_000 > DAY_MS
