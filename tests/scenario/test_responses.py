"""Headers, bodies, log lines, statistics and explanations."""

import json
import os
import subprocess

from harness import Node, penstock, wait_for

IP = "203.0.113.7"
HOSTILE = b'x"\r\nSet-Cookie: a=b\x1b[2J\\\xff</script>\x00\xe2\x80\xae'


def test_each_group_of_headers_can_be_turned_on_and_off(serve):
    limits = "\nlimits: [{name: api, limit: 1/1m, algorithm: fixed-window, retry_after: 7}]"
    node = serve("responses: {headers: {ietf: true}}" + limits)
    assert node.check(ip=IP).headers == {
        "X-RateLimit-Limit": "1", "X-RateLimit-Remaining": "0", "X-RateLimit-Reset": "60",
        "RateLimit-Policy": '"api";q=1;w=60', "RateLimit": '"api";r=0;t=60'}
    assert node.check(ip=IP).headers["Retry-After"] == "7"
    node.reload("responses: {headers: {rate_limit: false, retry_after: false}}" + limits)
    assert node.check(ip=IP).headers == {"Content-Type": "text/plain; charset=utf-8"}


def test_request_text_stays_text(serve):
    node = serve("""
        log: {format: json}
        responses: {headers: {detail: true}}
        limits:
          - name: a
            limit: 1/1h
            ban: 2h
            reason: "by {request.ua}"
            body: {who: "{request.ua}", wait: "{retry_after}"}
    """)
    _, excess, banned = node.check_many(3, ip=IP, ua=HOSTILE, path=b"/" + HOSTILE)
    assert json.loads(excess.body)["wait"] == 7200
    assert json.loads(excess.body)["who"].startswith('x"\r\nSet-Cookie')
    for answer in (excess, banned):
        assert answer.headers["X-RateLimit-Ban"] == "2h"
        assert all(value.isprintable() for value in answer.headers.values())
    assert all(line.isprintable() for line in node.call("EXPLAIN", "ip", IP, "ua", HOSTILE))
    node.stop()
    lines = {line["event"]: line for line in map(json.loads, node.log().splitlines())}
    assert lines["violation"]["client"] == lines["ban"]["client"] == IP
    assert lines["violation"]["user_agent"].startswith('x"\r\n')
    assert (lines["ban"]["length"], lines["ban"]["is_tor"]) == ("2h", False)


def test_a_hashed_value_reaches_no_log(serve):
    node = serve("""
        limits:
          - {name: a, key: [hash(ip), hash(path)], limit: 1/1h, ban: 2h}
    """)
    assert node.check_many(3, ip=IP, path="/secret")[2].cause == "ban"
    node.stop()
    assert "event=violation" in node.log() and "event=ban" in node.log()
    assert IP not in node.log() and "secret" not in node.log()


def test_neither_a_list_entry_nor_top_gives_a_hashed_value_away(serve, store):
    node = serve("""
        lists:
          revoked: {type: exact, entries: [secret]}
        filters:
          - {name: revoked, match: {token: {in: revoked}}, action: deny, ban: 1h,
             ban_key: hash(token)}
          - {name: trap, match: {path: /trap}, action: deny}
        limits: [{name: a, key: hash(ip), limit: 1/1h}]
    """)
    assert node.check(ip=IP, token="secret").rule == "revoked"
    assert [node.check(ip=IP, path=path).status for path in ("/trap", "/", "/")] == [403, 200, 429]
    (hit,) = node.stats()["lists"]["revoked"]["top_hits"]
    shown = str(node.pipeline([["BANS"], ["TOP"], ["STATS"]]))
    assert f"token={hit['entry']}" in shown and "ip=#" in shown
    node.stop()
    shown += node.log() + (str(store.call("HGETALL", "{penstock}:bans")) if store else "")
    assert "secret" not in shown and IP not in shown


def test_a_flood_writes_few_lines_and_counts_the_rest(lab):
    node = lab.node("log: {rate: 5}\nlimits: [{name: a, limit: 1/1h}]")
    node.check_many(5001, ip=IP)
    left_out = node.stats()["log_lines_left_out"]
    wait_for(lambda: "left_out" in node.log(), "the count of what was left out")
    assert left_out > 4000 and node.log().count("event=violation") + left_out == 5000


def test_a_stuck_log_reader_stalls_nothing(lab):
    node = Node(lab.new_folder("node"), "log: {rate: 1000000}\nlimits: [{name: a, limit: 1/1h}]")
    unread, log = os.pipe()
    lab.processes.append(node)
    node.log_path.touch()
    node.process = subprocess.Popen(node.command, stderr=log, env=node.env)
    try:
        wait_for(node.is_ready)
        assert len(node.check_many(10_000, ip=IP, ua="x" * 400)) == 10_000
        assert node.stats()["log_lines_left_out"] > 0
        assert node.stop() == 0
    finally:
        os.close(unread)
        os.close(log)


def test_stats_count_by_cause_and_rule(serve):
    node = serve("""
        lists: {tor: {type: ip, entries: [203.0.113.7, "2001:db8::1", "2001:db8::2", 192.0.2.9]}}
        filters: [{name: bots, match: {ua: bot}, action: deny}]
        limits:
          - {name: a, limit: 1/1h, ban: 2h}
          - {name: b, limit: 9/1h}
    """)
    for address in (IP, "2001:db8::1", "192.0.2.1"):
        node.check_many(3, ip=address)
    node.check(ip="192.0.2.2")
    node.check(ip="192.0.2.3", ua="bot")
    stats = node.stats()
    assert [stats[name] for name in ("tracked_ips", "banned_ips", "tor_banned", "tor_exits_count")
            ] == [4, 3, 2, 4]
    assert stats["enabled"] is True
    assert stats["backend_type"] == ("redis" if node.redis else "memory")
    assert stats["decisions"]["allowed"] == 4
    assert stats["decisions"]["denied_by_cause"] == {
        "filter": 1, "ban": 3, "limit": 3, "unavailable": 0}
    assert (stats["rules"]["a"]["refused"], stats["rules"]["a"]["refused_tor"]) == (3, 2)


def test_explain_says_why_and_changes_nothing(serve):
    node = serve("""
        lists: {bots: {type: substring, entries: [EvilBot]}}
        filters: [{name: bots, match: {ua: {in: bots}}, action: deny}]
        limits:
          - {name: pages, limit: 2/1h, ban: [2h, 1d]}
          - {name: login, match: {path: /login}, limit: 1/1h}
          - {name: user, key: user, limit: 1/1h}
    """)

    def explain(*words):
        return dict(line.split(": ", 1) for line in node.call("EXPLAIN", *words))

    node.check(ip=IP)
    lines = explain("ip", "127.0.0.1", "xff", f"192.0.2.1, {IP}", "path", "/")
    assert lines["client"].startswith(f"{IP}, from xff") and "127.0.0.1" in lines["client"]
    assert "1 left of 2/1h" in lines["limit pages"]
    assert "path" in lines["limit login"] and "left" not in lines["limit login"]
    assert lines["limit user"] == "skipped: the request has no user"
    assert lines["verdict"] == "allow 200"
    assert "evilbot" in explain("ip", IP, "ua", "an EvilBot/2")["filter bots"].lower()

    node.check(ip=IP)
    assert f"bans {IP} for 2h" in explain("ip", IP)["limit pages"]
    assert node.check(ip=IP).cause == "limit"
    history = explain("ip", IP)[f"ban on {IP}"]
    assert "by pages" in history and "offences: 1" in history
    shown = penstock("check", "--socket", node.socket, "--explain", f"ip={IP}")
    assert shown.returncode == 1 and f"ban on {IP}" in shown.stdout
