"""The control records in Redis, on a moved clock, and their twin in C."""

import json
import random
import subprocess

import pytest

from harness import BUILD, ReplyError
from records import DAY, FOREVER, Script, ban, decode, drop_time, note, override, record

START = 1_800_000_000_000
SUBJECTS = ["203.0.113.9", "10.0.0.0/8", "user=bob"]


def report(script, node="a", **catalogue):
    about = dict(name=node, release="1", policy_version="v", policy_error="", pushed=False,
                 ipv6_prefix=64, started_ago=0, loaded_ago=0)
    return script.beat(node, json.dumps(about), json.dumps({"lists": {}, **catalogue}))


def random_change(dice, at, now):
    subject, scope = dice.choice(SUBJECTS), dice.choice(["", "login"])
    ends = dice.choice([FOREVER, now + dice.randrange(1, 9) * 1000])
    forget_at = min(FOREVER, ends + 30 * DAY)
    earned = now - dice.randrange(4) * 1000 - 500
    return dice.choice([
        ban(subject, ends, at, at, forget_at, scope=scope, reason=dice.choice("ab")),
        ban(subject, min(ends, now + 3000), at or earned, earned, forget_at, 1, scope, "rule",
            counter=dice.choice(["", "user=eve"]), letter="B" if at else "P"),
        record(dice.choice("UR"), subject, at),
        record("E", subject, at, ends, dice.choice("xy")),
        record("e", subject, at, 0, dice.choice("xy")),
        override(dice.choice("xy"), subject, dice.randrange(1, 9), 1000, at, ends),
        record("o", subject, at, 0, dice.choice("xy")),
        note("policy", dice.choice(["a", "\xff", ""]), at),
        record("n", "policy", at),
    ])


def in_c(steps):
    data = b"".join(record("W", "", now) + b"".join(changes) for now, changes in steps)
    return decode(subprocess.run([BUILD / "bin" / "control_state"], input=data, check=True,
                                 capture_output=True).stdout)


def in_lua(script, steps):
    script.redis.call("FLUSHALL")
    for now, changes in steps:
        script.set_time(now)
        report(script)
        assert script.commit(*changes) == 0
    return script.everything()


def remembered(found, now):
    return sorted(one for one in found if drop_time(one) > now)


def test_c_and_lua_decide_alike(redis):
    script = Script(redis, START)
    for seed in range(25):
        dice, now, steps = random.Random(seed), START, []
        for _ in range(30):
            now += dice.choice([0, 1000, 1000, 2000, 3 * DAY])
            steps.append((now, [random_change(dice, 0, now) for _ in range(6)]))
        expected = remembered(in_c(steps), now)
        assert len(expected) > 5
        assert remembered(in_lua(script, steps), now) == expected, f"seed {seed}"


def test_stamped_records_merge_to_one_state_in_any_order(redis):
    script = Script(redis, START)
    for seed in range(15):
        dice = random.Random(seed)
        changes = [random_change(dice, START - dice.randrange(12), START) for _ in range(150)]
        expected = sorted(in_c([(START, changes)]))
        assert len(expected) > 10
        for merge in in_c, lambda steps: in_lua(script, steps):
            again = dice.sample(changes * 2, 300)
            assert sorted(merge([(START, again)])) == expected, f"seed {seed}"


def test_what_has_run_out_is_swept_in_steps_and_leaves_no_keys(redis):
    script = Script(redis, START)
    script.commit(*(ban(f"user={n}", START + 1000, forget_at=START + DAY) for n in range(450)),
                  record("E", "x", ends=START + 1000, group="bots"), record("R", "user=1"))
    script.set_time(START + 8 * DAY)
    steps = 1
    while script.beat()[4]:
        steps += 1
    assert steps >= 5
    assert redis.call("KEYS", "{penstock}:*") in (["{penstock}:meta", "{penstock}:changes"],
                                                  ["{penstock}:changes", "{penstock}:meta"])


def test_at_max_bans_only_ended_bans_make_room(redis):
    script = Script(redis, START)
    report(script, max_bans=2)
    assert script.commit(ban("user=a", FOREVER), ban("user=b", START + 10, forget_at=FOREVER)) == 0
    assert script.commit(ban("user=c", FOREVER)) == 1
    script.set_time(START + 10)
    assert script.commit(ban("user=c", FOREVER)) == 0
    assert sorted(one.key for one in script.everything()) == ["user=a", "user=c"]


def test_sets_of_names_have_a_bound(redis):
    script = Script(redis, START)
    assert script.commit(*(ban(f"name{n}=x", FOREVER) for n in range(257))) == 1
    assert script.commit(record("U", "name0=x"), ban("name256=x", FOREVER)) == 0


@pytest.mark.parametrize("bound, deletion, make", [
    (("entries", 2000000, 3), "e", lambda key: record("E", key, ends=FOREVER, group="x")),
    (("overrides", 1000000, 3), "o", lambda key: override("x", key, 1, 1000)),
])
def test_entries_and_overrides_have_a_bound(redis, bound, deletion, make):
    script = Script(redis, START, bounds=[bound])
    assert [script.commit(make(key)) for key in "abcda"] == [0, 0, 0, 1, 0]
    script.commit(record(deletion, "a", group="x"))
    assert [script.commit(make(key)) for key in "da"] == [0, 1]


def test_only_the_newest_deletions_are_kept(redis):
    script = Script(redis, START, bounds=[("KEPT_MAX", 100000, 3)])
    script.commit(record("E", "stays", ends=FOREVER, group="x"),
                  *(record("e", key, START + 1 + key, group="x") for key in range(5)))
    assert sorted(one.key for one in script.everything()) == ["2", "3", "4", "stays"]
    assert int(redis.call("HGET", "{penstock}:meta", "horizon")) == START + 2


def test_the_stream_is_capped_by_size(redis):
    script = Script(redis, START)
    for number in range(30):
        script.commit(note("policy", str(number).ljust(1 << 19)))
    assert 4 <= redis.call("XLEN", "{penstock}:changes") <= 9


def test_a_claim_ends_with_its_time_its_node_or_the_note(redis):
    script = Script(redis, START)
    report(script, "a")
    report(script, "b")
    assert [script.call("claim", node, "fetch", 0, 1000) for node in "aba"] == [1, 0, 1]
    script.set_time(START + 1000)
    assert script.call("claim", "b", "fetch", 0, DAY) == 1
    script.set_time(START + 12000)
    report(script, "a")
    assert script.call("claim", "a", "fetch", 0, DAY) == 1
    script.commit(note("fetch", "done"))
    assert [script.call("claim", "b", "fetch", at, DAY) for at in (0, START + 12000)] == [0, 1]


def test_a_blob_keeps_two_whole_versions(redis):
    script = Script(redis)
    for version in "v1", "v2", "v3":
        for number in 0, 1:
            assert script.call("get_piece", "tor", version, 0) == [0, ""]
            script.call("put_piece", "tor", version, number, 2, f"{version}.{number}")
    script.call("put_piece", "tor", "abandoned", 0, 2, "x")
    script.call("put_piece", "tor", "v4", 0, 2, "x")
    with pytest.raises(ReplyError, match="overtaken"):
        script.call("put_piece", "tor", "abandoned", 1, 2, "x")
    assert [script.call("get_piece", "tor", version, 1) for version in ("v1", "v2", "v3")] == [
        [0, ""], [2, "v2.1"], [2, "v3.1"]]


def test_a_blob_that_nobody_uploads_for_a_month_is_deleted(redis):
    script = Script(redis, START)
    for name in "removed", "kept":
        script.call("put_piece", name, "v1", 0, 1, "x")
    script.set_time(START + 29 * DAY)
    script.call("put_piece", "kept", "v1", 0, 1, "x")
    script.set_time(START + 31 * DAY)
    script.beat()
    assert redis.call("KEYS", "*blob:*") == ["{penstock}:blob:kept:v1"]
    assert redis.call("HKEYS", "{penstock}:blobs") == ["kept"]
