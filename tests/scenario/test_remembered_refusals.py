"""A flood of refusals costs Redis nothing, and remembering them never changes an answer."""

import random
import time

from deployments import Relay
from harness import wait_for

CLIENT = "203.0.113.7"


def store_figure(node, name):
    return node.stats()["store"][name]


def spend_until_remembered(node, **values):
    before = store_figure(node, "remembered")
    wait_for(lambda: node.check(**values) and store_figure(node, "remembered") > before,
             "a remembered refusal")


def test_a_flood_makes_no_calls(lab, redis):
    node = lab.node("""
        limits:
          - {name: day, limit: 3/1d}
          - {name: month, limit: 100/300d, ban: 1h}
          - {name: everyone, key: none, limit: 1000/1s}
        """, redis)
    spend_until_remembered(node, ip=CLIENT)
    calls = store_figure(node, "calls")
    flood = node.check_many(2000, ip=CLIENT)
    assert {(one.verdict, one.rule) for one in flood} == {("deny", "day")}
    assert store_figure(node, "calls") == calls


def test_a_refusal_ends_when_its_wait_does(lab, redis):
    node = lab.node("limits: [{name: few, limit: 1/400ms}]", redis)
    spend_until_remembered(node, ip=CLIENT)
    refusal = wait_for(lambda: (one := node.check(ip=CLIENT)).verdict == "deny" and one)
    time.sleep(refusal.wait_ms / 1000)
    assert node.check(ip=CLIENT).verdict == "allow"


def test_what_frees_a_counter_on_one_node_frees_it_on_another(lab, redis):
    config = "limits: [{name: few, limit: 2/1d}]"
    node, other = lab.node(config, redis), lab.node(config, redis)
    for command in (["REFUND", "ip", CLIENT], ["RESET", CLIENT],
                    ["OVERRIDE", "SET", "few", CLIENT, "5/1d"]):
        spend_until_remembered(node, ip=CLIENT)
        other.call(*command)
        wait_for(lambda: node.check(ip=CLIENT).verdict == "allow", command[0], timeout=5)


def test_a_refund_counts_for_the_request_right_behind_it(lab, redis):
    node = lab.node("limits: [{name: few, limit: 1/1d}]", redis)
    spend_until_remembered(node, ip=CLIENT)
    check, refund = ["CHECK", "ip", CLIENT], ["REFUND", "ip", CLIENT]
    replies = node.pipeline([check, refund, check, check] * 100)
    assert [reply if reply == 1 else reply[0] for reply in replies] == [
        "deny", 1, "allow", "deny"] * 100


def test_a_reset_that_had_to_wait_its_turn_ends_them(lab, redis):
    node = lab.node("limits: [{name: few, limit: 1/1d}]", redis)
    spend_until_remembered(node, ip=CLIENT)
    redis.call("ACL", "SETUSER", "default", "-del")
    failures = store_figure(node, "failures")
    node.call("RESET", CLIENT)
    wait_for(lambda: store_figure(node, "failures") > failures, "the reset to fail")
    spend_until_remembered(node, ip=CLIENT)
    redis.call("ACL", "SETUSER", "default", "+del")
    wait_for(lambda: node.check(ip=CLIENT).verdict == "allow", "the reset", timeout=5)


def test_an_emptied_redis_ends_them(lab, redis):
    node = lab.node("limits: [{name: few, limit: 1/1d}]", redis)
    spend_until_remembered(node, ip=CLIENT)
    redis.call("FLUSHALL")
    wait_for(lambda: node.check(ip=CLIENT).verdict == "allow", "the node to notice")


def test_two_nodes_answer_as_one_memory_store_does(lab, redis):
    # Waits differ by days, so the moment of asking cannot change which limit answers.
    config = """
        limits:
          - {name: address, limit: 9/180d}
          - {name: slow, match: {path: /slow}, limit: 3/330d, algorithm: fixed-window}
          - {name: user, key: user, limit: 7/240d, algorithm: fixed-window}
          - {name: brief, match: {path: /brief}, key: user, limit: 2/5d, algorithm: fixed-window}
          - {name: tries, match: {path: /try}, limit: 6/90d, algorithm: fixed-window,
             count_refused: true}
          - {name: trial, key: user, limit: 2/30d, shadow: true}
        """
    model, nodes = lab.node(config), [lab.node(config, redis) for _ in range(2)]
    chooser = random.Random(4)
    for step in range(1500):
        values = {"ip": f"10.0.{step // 150}.{chooser.randrange(3)}",
                  "user": f"u{step // 150}-{chooser.randrange(4)}",
                  "path": chooser.choice(["/", "/", "/slow", "/brief", "/try"]),
                  "cost": chooser.choice([1, 1, 1, 1, 2, 0, 8])}
        node = chooser.choice(nodes)
        if chooser.random() < 0.04:
            refund = ["REFUND", *(word for pair in values.items() for word in pair)]
            assert node.call(*refund) == model.call(*refund)
            for synced in [node, *nodes]:
                synced.call("BANS")
            continue
        got, expected = node.check(**values), model.check(**values)
        assert got[:2] + got[3:7] == expected[:2] + expected[3:7], step
        assert abs(got.wait_ms - expected.wait_ms) < 30_000, step
    assert sum(store_figure(node, "remembered") for node in nodes) > 100


def test_a_remembered_refusal_bans_again_as_soon_as_the_last_ban_ends(lab, redis):
    relay = Relay(lab, redis)
    node = lab.node("limits: [{name: few, limit: 1/1h, ban: [2h, 8h]}]", relay)
    node.check(ip=CLIENT)
    # What is remembered from a late reply has a clock that lags by as much.
    relay.to_node = lambda data: time.sleep(0.5) or data
    assert node.check(ip=CLIENT).wait_ms == 2 * 3600_000
    relay.to_node = lambda data: data
    node.call("BAN", CLIENT, "1ms")
    wait_for(lambda: node.peek(ip=CLIENT).cause == "limit", "the ban to end")
    assert node.check(ip=CLIENT).wait_ms == 8 * 3600_000
    assert node.stats()["store"]["remembered"] == 1
