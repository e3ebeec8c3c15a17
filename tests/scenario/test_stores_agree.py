"""Under random policies, a node on Redis answers as a node on the memory store does."""

import json
import os
import random

import pytest

from deployments import Cluster, wait_until_up
from harness import decision, flatten

POLICIES = int(os.environ.get("PENSTOCK_TEST_POLICIES", 8))
CLOCKS_APART_MS = 60_000


def random_limit(chooser, name, period_hours, options):
    limit = {"name": name, "key": chooser.choice(["ip", "ip", "user", ["ip", "user"], "none"])}
    count = chooser.randrange(1, 200 if limit["key"] == "none" else 25)
    if chooser.random() < 0.4:
        limit["match"] = {"path": chooser.choice(["/a", "/b"])}
    limit["limit"] = f"{count}/{period_hours}h"
    limit["algorithm"] = chooser.choice(["token-bucket", "fixed-window", "sliding-window"])
    extras = [{"count_refused": True}, {"shadow": True}, *options]
    if limit["algorithm"] == "token-bucket":
        extras += [{"burst": chooser.randrange(1, 30)}, {"delay": "2777h"}]
    for extra in extras:
        limit.update(extra if chooser.random() < 0.2 else {})
    return limit


def random_policy(chooser, number, options):
    """Periods are long and far apart, so the moment of asking cannot change an answer."""
    periods = chooser.sample([3001, 4001, 5003, 6007, 7001, 8009], chooser.randrange(1, 6))
    limits = [random_limit(chooser, f"p{number}-{period}", period, options) for period in periods]
    if chooser.random() < 0.4:
        limits.append({"name": f"p{number}-slots", "concurrent": chooser.randrange(3, 30)})
    return f"limits: {json.dumps(limits)}"


def random_commands(chooser, number):
    commands = []
    while len(commands) < 400:
        values = {"ip": f"10.{number // 256}.{number % 256}.{chooser.randrange(8)}",
                  "user": f"u{number}-{chooser.randrange(8)}",
                  "path": chooser.choice(["/", "/a", "/b"]),
                  "cost": chooser.choice([1, 1, 1, 1, 1, 2, 3, 0, 26])}
        verb = chooser.choice(["CHECK"] * 8 + ["PEEK", "REFUND"])
        commands += [[verb, *flatten(values)]] * chooser.choice([1, 1, 1, 2, 6])
    return commands


def assert_same(got, expected, where):
    if isinstance(expected, int):
        assert got == expected, where
        return
    got, expected = decision(got), decision(expected)
    assert got[:2] + got[3:7] == expected[:2] + expected[3:7], where
    assert (got.slot > 0, got.degraded) == (expected.slot > 0, 0), where
    assert abs(got.wait_ms - expected.wait_ms) < CLOCKS_APART_MS, where
    assert abs(got.reset_ms - expected.reset_ms) < CLOCKS_APART_MS, where


@pytest.mark.parametrize("shape", ["pipelined", "one at a time", "cluster"])
def test_random_policies_give_the_same_answers(lab, shape):
    # Requests that are at Redis together may see each other's bans and parts in another order.
    options = [] if shape == "pipelined" else [{"shared": False}, {"ban": "1h"}]
    model = lab.node("limits: []")
    node = lab.node("limits: []", Cluster(lab) if shape == "cluster" else lab.redis())
    wait_until_up(node)
    verdicts = set()
    for number in range(POLICIES):
        chooser = random.Random(f"{shape} {number}")
        policy, commands = random_policy(chooser, number, options), random_commands(chooser, number)
        model.reload(policy)
        node.reload(policy)
        answers = (node.pipeline(commands) if shape == "pipelined" else
                   [node.call(*command) for command in commands])
        for step, expected in enumerate(model.pipeline(commands)):
            assert_same(answers[step], expected, f"{policy}\nstep {step}: {commands[step]}")
            verdicts.add(expected if isinstance(expected, int) else expected[0])
    assert verdicts >= {"allow", "deny", 0, 1}
