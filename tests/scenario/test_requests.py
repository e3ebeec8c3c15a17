"""No other spelling of a client, a route or a user earns a counter of its own."""

import pytest

from harness import ReplyError, decision

WHITELIST = """
    lists:
      whitelist: {type: ip, entries: [10.0.0.5]}
    filters:
      - {name: whitelist, match: {ip: {in: whitelist}}, action: allow}
    limits:
      - {name: all, limit: 2/1h}
    """


def verdicts(node, name, values, **others):
    return [node.check(**{name: value}, **others).verdict for value in values]


def test_a_port_is_no_part_of_the_client(serve):
    ports = [f"203.0.113.7:{port}" for port in (5001, 5002, 5003)]
    assert verdicts(serve(WHITELIST), "xff", ports, ip="127.0.0.1") == ["allow", "allow", "deny"]


def test_every_header_line_is_read(serve):
    node = serve(WHITELIST)
    reply = node.call("CHECK", "ip", "127.0.0.1", "xff", "10.0.0.5", "xff", "203.0.113.7")
    assert (decision(reply).remaining, node.check(ip="203.0.113.7").remaining) == (1, 0)


def test_a_header_from_an_untrusted_peer_is_not_believed(serve):
    forged = ["192.0.2.1", "192.0.2.2", "10.0.0.5"]
    assert verdicts(serve(WHITELIST), "xff", forged, ip="203.0.113.7") == ["allow", "allow", "deny"]


def test_bad_entries_and_padding_do_not_spoil_the_header(serve):
    headers = ["unknown, 203.0.113.7", "x" * 200000 + ", 203.0.113.7", "203.0.113.7"]
    assert verdicts(serve(WHITELIST), "xff", headers, ip="::1") == ["allow", "allow", "deny"]


def test_ipv6_is_counted_by_its_prefix(serve):
    node = serve("limits: [{name: all, limit: 5/1h}]")
    addresses = [f"2001:db8:1:2::{last}" for last in range(1, 7)] + ["2001:db8:1:3::1"]
    assert verdicts(node, "ip", addresses) == ["allow"] * 5 + ["deny", "allow"]


def test_the_spellings_of_a_route_share_its_counter(serve):
    node = serve("limits: [{name: login, match: {path: /login}, limit: 10/1h}]")
    paths = ["/%6cogin", "//login", "/login?x=1", "/." * 50000 + "/LOGIN/", "/loginx"]
    assert [node.check(ip="192.0.2.1", path=path).remaining for path in paths] == [9, 8, 7, 6, -1]


def test_the_spellings_of_a_user_share_a_counter(serve):
    node = serve("limits: [{name: login, key: lower(user), limit: 1/1h}]")
    assert verdicts(node, "user", ["bob@example.org", " BOB@Example.org "]) == ["allow", "deny"]


def test_the_parts_of_a_key_do_not_run_together(serve):
    node = serve("limits: [{name: pair, key: [a, b], limit: 1/1h}]")
    pairs = [("x:y", "z"), ("x", "y:z"), ("x,b=y", "z"), ("x", "y,b=z"), ("x", "y:z")]
    assert [node.check(a=a, b=b).verdict for a, b in pairs] == ["allow"] * 4 + ["deny"]


def test_a_ban_on_the_ipv6_loopback_spares_ipv4(serve):
    node = serve("enabled: true")
    node.call("BAN", "::1", "1h")
    assert verdicts(node, "ip", ["::1", "192.0.2.1"]) == ["deny", "allow"]


def test_an_ip_that_is_no_address_is_an_error(lab):
    with pytest.raises(ReplyError, match="ip 'nowhere' is not an address"):
        lab.node().check(ip="nowhere")


def test_rules_that_share_a_long_value_each_get_their_own_answer(serve):
    node = serve("""
        lists:
          bots: {type: substring, entries: [bot]}
          tools: {type: substring, entries: [curl]}
        filters:
          - {name: quiet, match: {ua: {in: bots}}, action: deny, shadow: true}
          - {name: tools, match: {ua: {in: tools}}, action: deny}
          - {name: links, match: {referer: {in: bots}}, action: deny}
          - {name: bots, match: {ua: {in: bots}}, action: deny, message: "{entry}"}
        limits:
          - {name: exact, key: user, limit: 1/1h}
          - {name: lowered, key: lower(user), limit: 2/1h}
          - {name: again, key: lower(user), limit: 3/1h}
    """)
    padding = "x" * 1000
    answer = node.check(ua=padding + "BOT", referer=padding)
    assert (answer.rule, answer.body) == ("bots", "bot")
    assert [node.check(user=padding + name).rule for name in ("ab", "ab", "aB", "AB")] == [
        "", "exact", "", "lowered"]


def test_no_number_of_header_lines_makes_a_request_an_error(serve):
    node = serve("limits: [{name: a, key: [ip, user], limit: 1/1h}]")
    lines = ["xff", "198.51.100.1"] * 2000 + ["xff", "203.0.113.7"]
    assert node.call("CHECK", "ip", "127.0.0.1", *lines, "user", "bob")[0] == "allow"
    assert node.check(ip="203.0.113.7", user="bob").verdict == "deny"
    with pytest.raises(ReplyError, match="1024 values"):
        node.call("CHECK", *["a", "b"] * 1024, *lines)
