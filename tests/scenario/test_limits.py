"""What limits do, on both stores."""

import pytest

from harness import ReplyError, decision, wait_for

IP, OTHER = "203.0.113.7", "203.0.113.8"
ALGORITHMS = ["token-bucket", "fixed-window", "sliding-window"]


def verdicts(decisions):
    return "".join("+" if d.verdict == "allow" else "-" for d in decisions)


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_a_limit_counts_each_address_and_reports_itself(serve, algorithm):
    node = serve(f"limits: [{{name: hourly, limit: 3/1h, algorithm: {algorithm}}}]")
    first, _, third, refused = node.check_many(4, ip=IP)
    assert first[:7] == ("allow", 200, 0, "ok", "", 3, 2)
    assert (first.slot, first.degraded, first.body) == (0, 0, "")
    assert third.remaining == 0
    assert (refused.verdict, refused.status, refused.cause, refused.rule) == (
        "deny", 429, "limit", "hourly")
    assert 1_100_000 < refused.wait_ms <= refused.reset_ms <= 3_960_000
    assert int(refused.headers["Retry-After"]) == -(-refused.wait_ms // 1000)
    assert node.check(ip=OTHER).verdict == "allow"

    assert node.check(ip="192.0.2.1", cost=4)[:4] == ("deny", 429, -1, "limit")
    assert node.check(ip="192.0.2.1", cost=3).verdict == "allow"
    assert node.check(ip="192.0.2.1", cost=0).verdict == "allow"


def test_a_cost_that_can_never_fit_earns_no_ban(serve):
    node = serve("limits: [{name: a, limit: 5/1h, ban: 1h}]")
    refused = node.check(ip=IP, cost=6)
    assert refused.wait_ms == -1 and "Retry-After" not in refused.headers
    assert node.check(ip=IP, cost=10**30).wait_ms == -1
    assert node.check(ip=IP, cost=5).verdict == "allow"
    for cost in ("-1", "1.5", "many"):
        with pytest.raises(ReplyError, match="cost"):
            node.check(ip=IP, cost=cost)


def test_a_cost_above_any_count_does_not_fit_within_a_delay(serve):
    node = serve("limits: [{name: bytes, limit: 1000000000000/1d, delay: 5d}]")
    refused = node.check(ip=IP, cost=10**18)
    assert (refused.verdict, refused.wait_ms) == ("deny", -1)
    assert node.peek(ip=IP).remaining == 10**12


def test_a_refused_request_is_charged_to_no_limit(serve):
    node = serve("""
        limits:
          - {name: minute, match: {path: /a}, limit: 2/1m, algorithm: fixed-window}
          - {name: hour, limit: 100/1h, algorithm: fixed-window}
          - {name: here, limit: 200/1h, algorithm: fixed-window, shared: false, key: user}
    """)
    assert verdicts(node.check_many(50, ip=IP, path="/a", user="u")) == "++" + "-" * 48
    assert node.peek(ip=IP)[5:7] == (100, 98)
    assert node.peek(user="u")[5:7] == (200, 198)


def test_twin_limits_have_their_own_counters(serve):
    node = serve("""
        limits:
          - {name: a, match: {path: /a}, limit: 1/1h}
          - {name: b, match: {path: /b}, limit: 1/1h}
    """)
    assert verdicts(node.check(ip=IP, path=path) for path in ("/a", "/b", "/a")) == "++-"


def test_the_longest_wait_answers_and_the_first_on_a_tie(serve):
    node = serve("""
        limits:
          - {name: short, limit: 1/1m, algorithm: fixed-window}
          - {name: long, limit: 1/1h, algorithm: fixed-window, status: 503}
          - {name: twin, limit: 1/1h, algorithm: fixed-window}
    """)
    for refused in node.check_many(3, ip=IP)[1:] + [node.check(ip=IP)]:
        assert (refused.rule, refused.status) == ("long", 503)


def test_a_request_that_lacks_a_key_skips_that_limit_alone(serve):
    node = serve("""
        limits:
          - {name: user, key: user, limit: 1/1h}
          - {name: all, key: none, limit: 3/1h}
    """)
    assert verdicts(node.check_many(4, ip=IP)) == "+++-"
    assert serve("limits: [{name: u, key: user, limit: 1/1h}]").check(ip=IP)[5:8] == (-1, -1, -1)


def test_peek_changes_nothing(serve):
    node = serve("limits: [{name: a, limit: 1/1h, ban: 2h, count_refused: true}]")
    assert [node.peek(ip=IP).remaining for _ in range(3)] == [1, 1, 1]
    node.check(ip=IP)
    for _ in range(2):
        assert node.peek(ip=IP)[:4] == ("deny", 429, 7_200_000, "limit")
    assert node.stats()["banned_ips"] == 0
    assert node.stats()["decisions"]["denied"] == 0


def test_a_refund_gives_back_no_more_than_was_used(serve):
    node = serve("""
        limits:
          - {name: a, limit: 2/1h}
          - {name: b, limit: 9/1h, algorithm: sliding-window}
          - {name: c, concurrent: 9}
    """)
    assert verdicts(node.check_many(4, ip=IP)) == "++--"
    assert node.call("REFUND", "ip", IP) == 2
    assert verdicts(node.check_many(2, ip=IP)) == "+-"
    assert node.call("REFUND", "ip", IP, "cost", 50) == 2
    assert node.call("REFUND", "ip", IP) == 0
    assert verdicts(node.check_many(3, ip=IP)) == "++-"


def test_events_have_their_own_limits(serve):
    node = serve("""
        limits:
          - {name: connects, event: connect, limit: 1/1h}
          - {name: errors, event: response, match: {status: [4*, 5*]}, limit: 2/1h, ban: 1d}
    """)
    assert verdicts(node.check_many(2, ip=IP, event="connect")) == "+-"
    assert node.check(ip=IP).verdict == "allow"
    assert verdicts(node.report(ip=IP, status=s) for s in (404, 200, 500, 200, 404)) == "++++-"
    assert node.check(ip=IP)[3:5] == ("ban", "errors")


def test_a_delay_holds_a_request_that_fits_within_it(serve):
    node = serve("limits: [{name: a, limit: 1/1h, delay: 90m}]")
    now, held, refused = node.check_many(3, ip=IP)
    assert (now.wait_ms, held.verdict, refused.verdict) == (0, "allow", "deny")
    assert 3_500_000 < held.wait_ms <= 3_600_000
    assert 1_700_000 < refused.wait_ms <= 1_800_000
    assert "Retry-After" not in held.headers


def test_a_shadow_rule_is_counted_and_logged_and_never_refuses(serve):
    node = serve("""
        filters: [{name: bots, match: {ua: "*bot*"}, action: deny, ban: 1h, shadow: true}]
        limits:
          - {name: trial, limit: 1/1h, ban: 1h, shadow: true}
          - {name: real, limit: 4/1h}
    """)
    answers = node.check_many(5, ip=IP, ua="a bot")
    assert verdicts(answers) == "++++-"
    assert {answer.limit for answer in answers} == {4}
    stats = node.stats()
    assert [stats["rules"][name]["shadow_hits"] for name in ("bots", "trial")] == [5, 3]
    assert stats["banned_ips"] == 0
    wait_for(lambda: node.log().count("event=shadow") == 8, "the shadow lines")


def test_a_filter_counts_a_request_and_its_report_once(lab):
    node = lab.node("""
        filters:
          - {name: bots, match: {ua: "*bot*"}, action: deny, shadow: true}
          - {name: probes, match: {status: 404}, action: deny, shadow: true}
          - {name: friends, match: {ua: "*bot*"}, action: allow}
    """)
    node.check(ip=IP, ua="a bot")
    node.report(ip=IP, ua="a bot", status=404)
    rules = node.stats()["rules"]
    assert [(rules[name]["matched"], rules[name]["shadow_hits"])
            for name in ("bots", "probes", "friends")] == [(1, 1), (1, 1), (1, 0)]


def test_a_slot_comes_back_on_release_and_on_close(serve):
    node = serve("limits: [{name: sockets, concurrent: 2}, {name: rate, limit: 100/1h}]")
    app = node.connect()
    first, second, refused = app.check_many(3, ip=IP)
    assert 0 < first.slot < second.slot < 2**53
    assert (refused.verdict, refused.wait_ms, refused.slot) == ("deny", 1000, 0)
    replies = node.pipeline([["RELEASE", first.slot], ["RELEASE", first.slot], ["CHECK", "ip", IP]])
    assert replies[:2] == [1, 0] and decision(replies[2]).verdict == "allow"
    app.close()
    wait_for(lambda: node.peek(ip=IP).remaining == 1, "the closed app's slot")

    node.stop()
    assert node.start().check(ip=OTHER).slot > decision(replies[2]).slot


def test_at_max_slots_requests_pass_and_the_node_says_so(lab):
    node = lab.node("max_slots: 2\nlimits: [{name: sockets, concurrent: 9}]")
    assert [bool(answer.slot) for answer in node.check_many(3, ip=IP)] == [True, True, False]
    wait_for(lambda: "max_slots" in node.log(), "the warning")


def test_a_local_limit_is_counted_on_each_node(lab, redis):
    nodes = [lab.node("limits: [{name: a, limit: 1/1h, shared: false}]", redis) for _ in "12"]
    assert [verdicts(node.check_many(2, ip=IP)) for node in nodes] == ["+-", "+-"]


def test_a_limit_follows_its_gauge_until_that_is_stale(serve):
    node = serve("""
        limits:
          - name: work
            limit: 1000/1s
            adapt: {gauge: queue, target: 10, floor: 0.5, stale: 1s}
          - name: heavy
            key: job
            limit: 1000/1s
            adapt: {gauge: memory, target: 0.001, floor: 0.5}
    """)

    def limit_under(load):
        node.call("GAUGE", "queue", load)
        return node.peek(ip=IP).limit

    assert node.peek(ip=IP).limit == 1000
    wait_for(lambda: limit_under(1000) == 500, "the floor")
    wait_for(lambda: node.peek(ip=IP).limit == 1000, "the stale gauge")
    wait_for(lambda: node.peek(job="x").limit == 500, "the measured memory")
    with pytest.raises(ReplyError, match="'high'"):
        node.call("GAUGE", "queue", "high")


def test_a_reload_keeps_use_and_applies_new_numbers(serve):
    node = serve("limits: [{name: a, limit: 2/1h}]")
    assert verdicts(node.check_many(4, ip=IP)) == "++--"
    node.reload("limits: [{name: new, limit: 9/1h}, {name: a, limit: 3/1h}]")
    assert verdicts(node.check_many(2, ip=IP)) == "+-"
    assert node.stats()["rules"]["a"]["refused"] == 3
    node.reload("enabled: false\nlimits: [{name: a, limit: 3/1h}]")
    assert node.check(ip=IP)[:4] == ("allow", 200, 0, "ok")


def test_idle_addresses_are_forgotten_and_keys_are_bounded(lab):
    node = lab.node("""
        max_keys: 100
        limits:
          - {name: brief, match: {path: /brief}, limit: 1/200ms}
          - {name: long, match: {path: /long}, limit: 1/1h, ban: 1h}
    """)
    node.check(ip=OTHER, path="/brief")
    wait_for(lambda: node.stats()["store"]["local_keys"] == 0, "the idle key to go")
    assert node.stats()["tracked_ips"] == 0
    node.check_many(2, ip=IP, path="/long")
    node.pipeline(["CHECK", "ip", f"10.0.{n // 256}.{n % 256}", "path", "/long"]
                  for n in range(2000))
    assert node.stats()["store"]["local_keys"] == 100
    assert node.check(ip=IP).cause == "ban"
