"""The Hockeypuck preset, as it is shipped. Its own Tor URL is never used."""

import json
import re

import pytest

from harness import wait_for
from shipped import on_moved_clock, preset, serving, statuses, uncommented, without_rule

HOCKEYPUCK = preset("hockeypuck")
CLIENT, EXIT, OTHER_EXIT = "203.0.113.9", "198.51.100.1", "198.51.100.2"
UPLOAD = {"method": "POST", "path": "/pks/add"}
LOOKUP = {"method": "GET", "path": "/pks/lookup"}
GENERIC = "Rate limit exceeded: Too many requests"
MINUTE, HOUR, DAY = 60_000, 3_600_000, 86_400_000


@pytest.fixture
def keyserver(serve):
    def start(config=HOCKEYPUCK, **env):
        node = serve(config, env={"PENSTOCK_TOR_URL": "", **env})
        node.call("LIST", "ADD", "tor", EXIT, OTHER_EXIT)
        return node
    return start


def with_exits(config):
    return config.replace("  tor:\n", f"  tor:\n    entries: [{EXIT}, {OTHER_EXIT}]\n")


def ban_of(refusal):
    return [refusal.headers[f"X-RateLimit-Ban{part}"] for part in ["", "-Type", "-Reason"]]


def test_private_ranges_are_exempt_and_no_proxy_is_trusted(keyserver):
    node = keyserver()
    for ip in ["127.0.0.1", "::1", "10.9.8.7", "172.31.0.1", "192.168.1.1"]:
        assert node.check(ip=ip, xff=CLIENT).rule == "whitelist"
    assert node.check(ip="172.32.0.1", xff="10.0.0.1").cause == "ok"
    behind_proxy = keyserver(HOCKEYPUCK_TRUSTED_PROXIES="10.0.0.1,10.0.0.2")
    assert behind_proxy.check(ip="10.0.0.2", xff=CLIENT).cause == "ok"


def test_peers_are_exempt_by_host_name(keyserver):
    node = keyserver(HOCKEYPUCK.replace("127.0.0.0/8, ", ""), HOCKEYPUCK_PEERS="localhost")
    wait_for(lambda: node.peek(ip="127.0.0.1").rule == "peers", "the name to be resolved")


def test_the_101st_request_bans_and_only_headers_give_detail(keyserver):
    node = keyserver(HOCKEYPUCK + "log: {format: json}\n")
    answers = node.check_many(101, ip=CLIENT, ua="gpg", **LOOKUP)
    assert statuses(answers) == [(200, 100), (429, 1)]
    assert answers[0].headers == {}
    assert answers[-1].body == GENERIC
    reason = "Request rate exceeded (101 >= 100 per 10s)"
    assert ban_of(answers[-1]) == ["30m", "request", reason]
    assert "X-RateLimit-Limit" not in answers[-1].headers
    standing = node.check(ip=CLIENT)
    assert standing.body == "Rate limit exceeded: Access temporarily restricted"
    assert (standing.status, ban_of(standing)) == (429, ban_of(answers[-1]))

    wait_for(lambda: re.search(r'"event":"ban".*\n', node.log()), "the log")
    lines = {line["event"]: line for line in map(json.loads, node.log().splitlines())}
    assert lines["violation"].items() >= {
        "client": CLIENT, "method": "GET", "path": "/pks/lookup", "reason": reason,
        "user_agent": "gpg"}.items()
    assert lines["ban"].items() >= {
        "client": CLIENT, "reason": reason, "length": "30m", "is_tor": False}.items()
    assert lines["ban"]["until"] > lines["ban"]["time"]
    wait_for(lambda: node.stats()["banned_ips"] == 1, "the statistics")
    assert (node.stats()["tracked_ips"], node.stats()["tor_banned"]) == (1, 0)


def test_bans_grow_to_a_day(lab):
    requests = [(2 * DAY * day, {"ip": CLIENT}) for day in range(5) for _ in range(101)]
    waits = [each.wait_ms for each in on_moved_clock(lab, HOCKEYPUCK, requests) if each.wait_ms]
    assert waits == [30 * MINUTE, 2 * HOUR, 8 * HOUR, DAY, DAY]


def test_the_41st_new_connection_bans(keyserver):
    answers = keyserver().check_many(41, ip=CLIENT, event="connect")
    assert statuses(answers) == [(200, 40), (429, 1)]
    assert ban_of(answers[-1])[:2] == ["30m", "connection"]


def test_the_81st_open_connection_bans(lab, keyserver):
    slowly = [(100 * i, {"ip": CLIENT, "event": "connect"}) for i in range(81)]
    assert statuses(on_moved_clock(lab, HOCKEYPUCK, slowly)) == [(200, 80), (429, 1)]
    node = keyserver(without_rule(HOCKEYPUCK, "connection-rate"))
    assert ban_of(node.check_many(81, ip=CLIENT, event="connect")[-1]) == [
        "30m", "connection", "Too many concurrent connections (81 >= 80)"]


def test_the_21st_error_bans_for_a_day(keyserver):
    node = keyserver()
    for status in [404, 500, 200, 301] * 10:
        node.report(ip=CLIENT, status=status)
    assert node.check(ip=CLIENT).status == 200
    node.report(ip=CLIENT, status=400)
    assert ban_of(node.check(ip=CLIENT))[:2] == ["1d", "crawler"]


def test_an_exit_is_banned_from_uploads_and_may_still_browse(keyserver):
    node = keyserver()
    first, second = node.check_many(2, ip=EXIT, event="connect", **UPLOAD)
    assert (first.status, first.headers) == (200, {"X-Tor-Exit": "true"})
    assert (second.body, ban_of(second)[:2]) == (GENERIC, ["1d", "tor"])
    assert second.headers["X-Tor-Exit"] == "true"
    assert node.check(ip=EXIT, **UPLOAD).cause == "ban"
    assert node.check(ip=EXIT, **LOOKUP).status == 200
    assert node.check(ip=EXIT, event="connect", **LOOKUP).status == 200
    assert node.check(ip=OTHER_EXIT, **UPLOAD).status == 200


def test_an_exit_may_not_reconnect_within_10_seconds(keyserver):
    node = keyserver()
    node.call("RELEASE", node.check(ip=EXIT, event="connect", **UPLOAD).slot)
    assert node.check(ip=EXIT, event="connect", **UPLOAD).rule == "tor-connection-rate"


def test_an_exit_has_one_connection_and_its_second_ban_lasts_24_days(lab):
    connects = [(at, {"ip": EXIT, "event": "connect", **UPLOAD}) for at in [0, MINUTE, 2 * DAY]]
    assert on_moved_clock(lab, with_exits(HOCKEYPUCK), connects)[1:] == [
        (429, DAY, "tor-connections"), (429, 24 * DAY, "tor-connections")]


def test_an_exit_has_two_uploads_a_connection(lab, keyserver):
    uploads = [(MINUTE * i, {"ip": EXIT, "conn": conn, **UPLOAD}) for i, conn in enumerate("aabbb")]
    assert statuses(on_moved_clock(lab, with_exits(HOCKEYPUCK), uploads)) == [(200, 4), (429, 1)]
    node = keyserver(without_rule(HOCKEYPUCK, "tor-global"))
    assert ban_of(node.check_many(3, ip=EXIT, conn="a", **UPLOAD)[-1])[:2] == ["1d", "tor"]
    assert node.check(ip=EXIT, conn="b", **UPLOAD).cause == "ban"


def test_a_second_upload_from_any_exit_bans_them_all_from_uploading(keyserver):
    node = keyserver()
    assert node.check(ip=EXIT, **UPLOAD).status == 200
    refusal = node.check(ip=OTHER_EXIT, **UPLOAD)
    assert refusal.body == "Rate limit exceeded: Service temporarily unavailable for Tor users"
    assert ban_of(refusal) == ["1h", "tor", "Global Tor rate limit exceeded (2 >= 1 per 10s)"]
    assert node.check(ip=EXIT, **UPLOAD).cause == "ban"
    assert node.check(ip=EXIT, **LOOKUP).status == node.check(ip=CLIENT, **UPLOAD).status == 200
    wait_for(lambda: node.stats()["banned_ips"] == node.stats()["tor_banned"] == 1, "the counts")


def test_detail_headers_can_be_renamed_and_turned_off(keyserver):
    renamed = keyserver(HOCKEYPUCK.replace("X-Tor-Exit", "X-Onion")
                        .replace("X-RateLimit-Ban-Reason", "off"))
    renamed.call("BAN", EXIT, "2h")
    headers = renamed.check(ip=EXIT).headers
    assert {name: headers[name] for name in headers if name.startswith("X-")} == {
        "X-Onion": "true", "X-RateLimit-Ban": "2h", "X-RateLimit-Ban-Type": "general"}
    quiet = keyserver(HOCKEYPUCK.replace("detail: true", "detail: false"))
    assert quiet.check(ip=OTHER_EXIT).headers == {}


def test_the_exit_list_is_fetched_and_cached(serve):
    with serving(f"{EXIT}\n{OTHER_EXIT}\n") as site:
        node = serve(HOCKEYPUCK, env={"PENSTOCK_TOR_URL": site.url})
        wait_for(lambda: node.stats()["tor_exits_count"] == 2, "the fetch")
    assert len(site.agents) == 1 and "penstock" in site.agents[0].lower()
    assert node.check(ip=EXIT).headers == {"X-Tor-Exit": "true"}
    assert re.fullmatch(r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\dZ", node.stats()["tor_last_updated"])
    wait_for((node.data_dir / "tor.cache").exists, "the cache")


def test_a_failed_fetch_is_logged(serve):
    with serving("", status=503) as site:
        node = serve(HOCKEYPUCK, env={"PENSTOCK_TOR_URL": site.url})
        line = wait_for(lambda: re.search(r".*fetch_failed.*\n", node.log()), "the log line")[0]
    assert site.url in line and re.search("error=.*503", line) and "next_try=" in line


def test_the_redis_settings_reach_redis(lab, redis):
    redis.call("CONFIG", "SET", "requirepass", "s3cret")
    config = uncommented(HOCKEYPUCK, "redis:").replace("redis://127.0.0.1:6379", redis.url)
    node = lab.node(config, env={"PENSTOCK_TOR_URL": "", "HOCKEYPUCK_REDIS_PASSWORD": "s3cret"})
    assert node.check(ip=CLIENT).degraded == 0
    assert redis.call("KEYS", "*") == []
    redis.call("SELECT", 1)
    keys = redis.call("KEYS", "*")
    assert keys and all("hockeypuck" in key for key in keys)
