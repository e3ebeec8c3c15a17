"""Bans, entries and overrides across nodes, and through what can happen to Redis."""

import json
import re
import subprocess

import pytest

from deployments import Cluster, Relay, slot_of, wait_until_up
from harness import ReplyError, encode, decision, penstock, wait_for
from records import DAY, FOREVER, Script, ban, decode, override, record

CONFIG = """
lists:
  blacklist: {type: ip}
filters:
  - {name: blacklist, match: {ip: {in: blacklist}}, action: deny}
  - {name: trap, match: {path: /trap}, action: deny, ban: [300ms, 1h, 1d]}
  - {name: mine, match: {path: /mine}, action: deny, ban: [1h, 1d]}
limits:
  - {name: api, key: user, limit: 5/1h}
"""
A, B, C = "203.0.113.1", "203.0.113.2", "203.0.113.3"


def cause(node, ip):
    return node.peek(ip=ip).cause


def wait_for_cause(nodes, ip, expected):
    wait_for(lambda: all(cause(node, ip) == expected for node in nodes), f"{ip} to be {expected}")


def stored_bans(redis, subject):
    row = redis.call("HGET", "{penstock}:bans", subject)
    return [one for one in decode(row or "") if one.letter == "B"]


def offences(redis, subject):
    return [int.from_bytes(one.tail[16:24], "big") for one in stored_bans(redis, subject)]


def figure(node, name):
    return node.stats()["store"][name]


def behind_relay(lab, redis):
    relay = Relay(lab, redis)
    return lab.node(CONFIG, relay), relay


def cut(relay, node):
    relay.cut()
    wait_for(lambda: figure(node, "degraded"), "the node to notice")


def ban_until_forgotten(redis, subject):
    script = Script(redis)
    redis.fcall("BAN", subject, "1ms")
    wait_for(lambda: script.beat() and not stored_bans(redis, subject), "the sweep")


def has_function(redis):
    return redis.call("FUNCTION", "LIST", "LIBRARYNAME", "penstock") != []


def test_an_offender_climbs_the_ladder_whichever_node_it_meets(lab, redis):
    first, second = lab.node(CONFIG, redis), lab.node(CONFIG, redis)
    first.check(ip=A, path="/trap")
    wait_for(lambda: offences(redis, A) == [1], "the first offence")
    second.call("BANS")
    wait_for_cause([first, second], A, "ok")
    second.check(ip=A, path="/trap")
    wait_for_cause([first], A, "ban")
    assert 3_500_000 < first.peek(ip=A).wait_ms <= 3_600_000
    assert offences(redis, A) == [2]


def test_violations_on_several_nodes_at_once_are_one_offence(lab, redis):
    nodes = [lab.node(CONFIG, redis) for _ in range(3)]
    redis.freeze()
    assert [node.check(ip=A, path="/mine").cause for node in nodes] == ["filter"] * 3
    assert [cause(node, A) for node in nodes] == ["ban"] * 3
    redis.thaw()
    wait_for(lambda: not any(figure(node, "unsent") for node in nodes), "the bans to be sent")
    assert offences(redis, A) == [1]
    assert redis.call("XLEN", "{penstock}:changes") == 1


def test_a_burst_of_changes_reaches_a_node_without_a_reload(lab, redis):
    node = lab.node(CONFIG, redis)
    redis.pipeline(["FCALL", "penstock", 1, "penstock", "BAN", f"10.0.{n // 250}.{n % 250}", "1h"]
                   for n in range(1000))
    wait_for(lambda: node.stats()["banned_ips"] == 1000, "every ban")
    assert figure(node, "resyncs") == 0


def test_a_new_node_has_every_page_before_it_serves(lab, redis):
    Script(redis).commit(*(ban(f"10.0.{n // 250}.{n % 250}", FOREVER) for n in range(3000)))
    assert lab.node(CONFIG, redis).stats()["banned_ips"] == 3000


@pytest.mark.parametrize("left", [0, 1])
def test_a_gap_in_the_stream_is_mended(lab, redis, left):
    node, relay = behind_relay(lab, redis)
    node.call("BAN", A, "1h")
    cut(relay, node)
    redis.fcall("UNBAN", A)
    redis.fcall("LIST", "ADD", "blacklist", B)
    redis.fcall("BAN", C, "1h")
    redis.call("XTRIM", "{penstock}:changes", "MAXLEN", left)
    relay.mend()
    for ip, expected in (A, "ok"), (B, "filter"), (C, "ban"):
        wait_for_cause([node], ip, expected)
    assert (figure(node, "resyncs"), figure(node, "restores")) == (1, 0)


def test_a_lift_that_redis_has_long_forgotten_is_not_undone(lab, redis):
    now = int(redis.call("TIME")[0]) * 1000
    past = Script(redis, now - 20 * DAY)
    past.commit(ban(A, FOREVER))
    node, relay = behind_relay(lab, redis)
    assert cause(node, A) == "ban"
    cut(relay, node)
    past.commit(record("U", A))
    Script(redis).beat()
    assert redis.call("EXISTS", "{penstock}:bans") == 0
    redis.call("XTRIM", "{penstock}:changes", "MAXLEN", 0)
    relay.mend()
    wait_for_cause([node], A, "ok")
    assert stored_bans(redis, A) == []


def test_changes_made_during_an_outage_hold_and_reach_redis(lab, redis):
    (node, relay), other = behind_relay(lab, redis), lab.node(CONFIG, redis)
    other.call("BAN", C, "1h")
    wait_for_cause([node], C, "ban")
    cut(relay, node)
    node.check(ip=A, path="/mine")
    for words in ("LIST", "ADD", "blacklist", B), ("UNBAN", C):
        with pytest.raises(ReplyError, match="^NOTSTORED"):
            node.call(*words)
    assert [cause(node, ip) for ip in (A, B, C)] == ["ban", "filter", "ok"]
    assert figure(node, "unsent") == 3
    relay.mend()
    for ip, expected in (A, "ban"), (B, "filter"), (C, "ok"):
        wait_for_cause([node, other], ip, expected)


def test_a_ban_by_hand_in_an_outage_outlasts_a_rule_elsewhere(lab, redis):
    (node, relay), other = behind_relay(lab, redis), lab.node(CONFIG, redis)
    cut(relay, node)
    with pytest.raises(ReplyError, match="^NOTSTORED"):
        node.call("BAN", A, "forever")
    other.check(ip=A, path="/mine")
    wait_for(lambda: stored_bans(redis, A), "the rule's ban")
    relay.mend()
    wait_for(lambda: [one.peek(ip=A).wait_ms for one in (node, other)] == [-1, -1], "the long ban")


def test_a_ban_earned_before_an_unban_is_dropped(lab, redis):
    node, relay = behind_relay(lab, redis)
    cut(relay, node)
    node.check(ip=A, path="/mine")
    wait_for(lambda: node.peek(ip=A).wait_ms < 3_599_900, "the ban to be clearly the earlier")
    redis.fcall("UNBAN", A)
    relay.mend()
    wait_for(lambda: figure(node, "unsent") == 0, "the ban to be sent")
    assert (cause(node, A), stored_bans(redis, A)) == ("ok", [])


def test_an_empty_redis_is_restored_without_reviving_a_lift(lab, redis):
    stale, relay = behind_relay(lab, redis)
    fresh = lab.node(CONFIG, redis)
    fresh.check(ip=A, path="/mine")
    fresh.call("BAN", B, "forever")
    fresh.call("LIST", "ADD", "blacklist", C, "198.51.100.1")
    fresh.call("OVERRIDE", "SET", "api", "user=bob", "50/1h")
    pushed = fresh.call("POLICY", "PUSH", CONFIG.replace("5/1h", "6/1h"))
    wait_for(lambda: stale.stats()["policy_version"] == pushed, "the push")
    wait_for_cause([stale], C, "filter")
    cut(relay, stale)
    fresh.call("UNBAN", B)
    fresh.call("LIST", "DEL", "blacklist", C)

    # The node that missed the lifts restores first.
    fresh.freeze()
    redis.call("FLUSHALL")
    relay.mend()
    wait_for(lambda: figure(stale, "restores") == 1, "the first restore")
    assert len(stored_bans(redis, B)) == 1
    fresh.thaw()
    wait_for(lambda: figure(fresh, "restores") == 1, "the second restore")

    nodes = [stale, fresh, lab.node(CONFIG, redis)]
    for ip, expected in (A, "ban"), (B, "ok"), (C, "ok"), ("198.51.100.1", "filter"):
        wait_for_cause(nodes, ip, expected)
    assert offences(redis, A) == [1]
    assert [nodes[2].peek(user=user).limit for user in ("bob", "eve")] == [50, 6]


def test_any_evicted_control_key_comes_back(lab, redis):
    node = lab.node(CONFIG, redis)
    node.call("BAN", A, "1h")
    node.call("BAN", "user=eve", "1h")
    node.call("UNBAN", C)
    node.call("LIST", "ADD", "blacklist", B)
    node.call("OVERRIDE", "SET", "api", "user=bob", "50/1h")
    script, keys = Script(redis), sorted(redis.call("KEYS", "{penstock}:*"))
    records = sorted(script.everything())
    assert [key for key in keys if redis.call("TTL", key) != -1] == []
    keys = [key for key in keys if key != "{penstock}:changes"]

    def is_whole():
        redis.call("HDEL", "{penstock}:meta", "audited_at")  # or each key would cost seconds
        node.call("NODES")
        return redis.call("EXISTS", *keys) == len(keys) and sorted(script.everything()) == records

    for key in keys:
        redis.call("DEL", key)
        wait_for(is_whole, f"{key} to come back")
    assert json.loads(redis.fcall("STATS"))["banned_ips"] == 1


def test_writes_that_a_failover_lost_are_restored(lab, redis):
    node, relay = behind_relay(lab, redis)
    node.call("BAN", A, "1h")
    redis.call("SAVE")
    node.call("BAN", B, "1h")
    node.call("UNBAN", A)
    cut(relay, node)
    redis.call("DEBUG", "RELOAD", "NOSAVE")
    redis.fcall("BAN", C, "1h")
    relay.mend()
    wait_for(lambda: [len(stored_bans(redis, ip)) for ip in (A, B)] == [0, 1], "the restore")
    assert [cause(node, ip) for ip in (A, B, C)] == ["ok", "ban", "ban"]


def test_a_short_ban_that_came_and_went_does_not_pass_for_a_lift(lab, redis):
    node, relay = behind_relay(lab, redis)
    redis.call("SAVE")
    node.call("BAN", A, "1h")
    cut(relay, node)
    redis.call("DEBUG", "RELOAD", "NOSAVE")
    ban_until_forgotten(redis, C)
    relay.mend()
    wait_for(lambda: stored_bans(redis, A), "the restore")
    assert cause(node, A) == "ban"


def test_a_ban_that_was_cut_short_and_forgotten_is_not_revived(lab, redis):
    node, relay = behind_relay(lab, redis)
    node.call("BAN", A, "forever")
    cut(relay, node)
    ban_until_forgotten(redis, A)
    redis.call("XTRIM", "{penstock}:changes", "MAXLEN", 0)
    relay.mend()
    wait_for_cause([node], A, "ok")
    assert stored_bans(redis, A) == []


@pytest.mark.parametrize("path_breaks", [False, True])
def test_a_write_that_redis_runs_late_does_not_undo_the_next(lab, redis, path_breaks):
    relay, frozen = Relay(lab, redis), []

    def freeze_before_the_write(data):
        if b"\r\ncommit\r\n" in data and not frozen:
            redis.freeze()
            frozen.append(True)
        return data

    node = lab.node(CONFIG + "redis: {timeout: 100ms, connect_timeout: 1m, retry_max: 50ms}", relay)
    relay.to_redis = freeze_before_the_write
    node.call("PING")
    node.connection.socket.sendall(encode(["BAN", A, "1h"]))
    if path_breaks:
        wait_for(lambda: frozen, "the write to leave")
        relay.cut()
    replies = [node.connection.read(), *node.pipeline([["UNBAN", A]])]
    assert [str(reply)[:9] for reply in replies] == ["NOTSTORED"] * 2
    redis.thaw()
    relay.mend()
    wait_for(lambda: figure(node, "unsent") == 0, "the writes to be sent")
    assert (cause(node, A), stored_bans(redis, A)) == ("ok", [])


@pytest.mark.unsanitized
def test_changes_that_overflow_the_queue_still_reach_redis(lab, redis):
    node, relay = behind_relay(lab, redis)
    cut(relay, node)
    policies = [f"{CONFIG}#{number:>1000000}" for number in range(12)]
    for words in *(("POLICY", "PUSH", text) for text in policies), ("BAN", A, "1h"):
        with pytest.raises(ReplyError, match="^NOTSTORED"):
            node.call(*words)
    node.check(ip=B, path="/mine")
    wait_for(lambda: "queue_full" in node.log(), "the warning")
    assert [cause(node, ip) for ip in (A, B)] == ["ban", "ban"]
    relay.mend()
    wait_for(lambda: figure(node, "unsent") == 0, "the changes to be sent")
    assert stored_bans(redis, A) and offences(redis, B) == [1]
    assert redis.fcall("POLICY", "SHOW") == policies[-1].splitlines()


def test_bans_are_stored_in_a_full_redis(lab, redis):
    first, second = lab.node(CONFIG, redis), lab.node(CONFIG, redis)
    redis.call("CONFIG", "SET", "maxmemory", 1)
    with pytest.raises(ReplyError, match="OOM"):
        redis.call("SET", "x", "y")
    first.call("BAN", A, "1h")
    redis.fcall("BAN", B, "1h")
    wait_for_cause([second], A, "ban")
    wait_for_cause([second], B, "ban")


def test_a_newer_format_is_refused_and_left_alone(lab, redis):
    node = lab.node(CONFIG, redis)
    node.call("BAN", A, "1h")
    redis.call("HSET", "{penstock}:meta", "format", 2)
    wait_for(lambda: "data format 2" in (figure(node, "error") or ""), "the node to notice")
    assert cause(node, A) == "ban"
    assert node.check(user="bob")[::9] == ("allow", 1)
    with pytest.raises(ReplyError, match="data format 2"):
        node.call("BAN", B, "1h")
    with pytest.raises(ReplyError, match="data format 2"):
        redis.fcall("BANS")
    assert stored_bans(redis, B) == []
    folder = lab.new_folder("refused")
    ended = penstock("serve", "--socket", folder / "s", "--data-dir", folder, "--redis", redis.url)
    assert ended.returncode == 1 and "data format 2" in ended.stderr


def test_the_function_comes_back_but_never_over_a_newer_one(lab, redis):
    def install(release):
        redis.call("FUNCTION", "LOAD", "REPLACE", "#!lua name=penstock\nredis.register_function{"
                   f"function_name='penstock', description='penstock {release} x',"
                   "callback=function() return 'theirs' end}")

    install("0.9.0")
    lab.node(CONFIG, redis)
    assert redis.fcall("HELP") != "theirs"
    redis.call("FUNCTION", "FLUSH")
    wait_for(lambda: has_function(redis), "the function")
    install("100.0.0")
    lab.node(CONFIG, redis)
    assert redis.fcall("HELP") == "theirs"


def test_a_node_leaves_the_list_and_its_names_stay(lab, redis):
    other = lab.node("lists: {bots: {type: substring}}", redis)
    node = lab.node(CONFIG, redis)
    wait_for(lambda: figure(other, "nodes") == 2, "both nodes")
    node.stop()
    other.call("NODES")
    assert figure(other, "nodes") == 1
    other.stop()
    assert [redis.fcall("LIST", "ADD", *words) for words in (("bots", "x"), ("blacklist", A))] == [
        1, 1]


def test_a_reset_made_with_no_node_alive_reaches_the_next_node(lab, redis):
    node = lab.node(CONFIG, redis)
    assert node.check_many(6, user="bob")[-1].cause == "limit"
    node.stop()
    redis.fcall("RESET", "user=bob")
    node.start()
    wait_for(lambda: node.peek(user="bob").remaining == 5, "the reset")


def test_a_silent_redis_holds_up_neither_a_start_nor_a_command(lab, redis):
    config = CONFIG + "redis: {timeout: 100ms}"
    node = lab.node(config, redis)
    redis.freeze()
    node.call("PING")
    node.connection.socket.sendall(encode(["BAN", A, "1h"]) + encode(["PEEK", "ip", A]))
    late = lab.node(config, redis)
    assert not figure(late, "loaded")
    assert str(node.connection.read()).startswith("NOTSTORED")
    assert decision(node.connection.read()).cause == "ban"
    redis.thaw()
    wait_for_cause([late], A, "ban")


def test_a_node_stops_while_redis_is_silent_and_says_what_is_lost(lab, redis):
    node = lab.node(CONFIG + "redis: {timeout: 1h}", redis)
    redis.freeze()
    node.check(ip=A, path="/mine")
    assert node.stop() == 0
    assert re.search("unclean_stop.*1 changes never reached Redis", node.log())


@pytest.mark.unsanitized
def test_the_namespace_can_move_within_a_cluster(lab):
    cluster = Cluster(lab)
    node = lab.node(CONFIG, cluster)
    wait_until_up(node)
    node.call("BAN", A, "1h")
    target = next(one for one in cluster.servers if one is not cluster.owner("penstock"))
    cluster.begin_move(slot_of("penstock"), target)
    node.check(ip=B, path="/mine")
    cluster.finish_move(slot_of("penstock"), target)
    wait_for(lambda: has_function(target) and stored_bans(target, B), "the new owner")
    for number, server in enumerate(cluster.servers):
        subprocess.run(["redis-cli", "-c", "-p", str(server.port), "FCALL", "penstock", "1",
                        "penstock", "BAN", f"10.0.0.{number}", "1h"], capture_output=True)
        wait_for_cause([node], f"10.0.0.{number}", "ban")
    assert len(stored_bans(target, A)) == 1


def test_a_damaged_row_spoils_no_other_and_stops_no_node(lab, redis):
    lab.node(CONFIG, redis).stop()
    for subject in A, B, C:
        redis.fcall("BAN", subject, "1h")
    redis.fcall("OVERRIDE", "SET", "api", "user=bob", "1/1h")
    redis.call("HSET", "{penstock}:bans", A, "junk", B, record("B", B, 1, FOREVER))
    redis.call("HSET", "{penstock}:overrides", "api user=bob", override("api", "user=bob", 0, 9, 1))
    redis.call("ZADD", "{penstock}:standing:bans", 1, A)
    redis.call("HSET", "{penstock}:meta", "due", 1)
    node = lab.node(CONFIG, redis)
    assert [cause(node, ip) for ip in (A, B, C)] == ["ok", "ok", "ban"]
    assert node.check(user="bob").limit == 5
    assert not redis.call("HEXISTS", "{penstock}:bans", A)
    node.call("BAN", B, "1h")
    assert stored_bans(redis, B) and not figure(node, "degraded")


def test_a_stored_ban_refuses_whatever_its_status_says(lab, redis):
    stored = ban(A, FOREVER, rule="trap").replace((429).to_bytes(2, "big"), b"\0\xc8")
    Script(redis).commit(stored)
    assert lab.node(CONFIG, redis).check(ip=A)[:2] == ("deny", 403)
