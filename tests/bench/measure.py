"""What a row of the benchmark works with.

A module named rows_*.py in this folder lists its rows in ROWS. A row is a function that takes a
Bench, starts what it needs in `bench.lab`, compares contenders with `bench.alternate`, and states
its targets with `bench.at_least` or `bench.at_most`. Its name selects it on the command line.
"""

import collections
import json
import statistics
import subprocess
import time

from harness import BUILD

Contender = collections.namedtuple("Contender", "case name samples")
Target = collections.namedtuple("Target", "case what value bound at_least unit")


class Skip(Exception):
    """A row cannot run on this machine; the text says why."""


def ratio(ours, theirs):
    """The median of the rounds' own ratios: a machine's speed drifts between rounds."""
    return statistics.median(one / other for one, other in zip(ours, theirs))


def is_met(target):
    return target.value >= target.bound if target.at_least else target.value <= target.bound


def cpu_seconds(process):
    return time.clock_gettime(~process.pid << 3 | 2)  # the clock that clock_getcpuclockid gives


def address(number):
    """The address that the load generator writes for a number."""
    return ".".join(str(100 + number // unit % 100) for unit in (10**6, 10**4, 100, 1))


def start_load(server, words, connections=1, depth=1, addresses=1, first=0, seconds=None,
               pause_us=0):
    """With no `seconds`, it uses each address once."""
    length = ["-e"] if seconds is None else ["-t", round(seconds * 1000)]
    command = [BUILD / "bin" / "load", server.where, "-c", connections, "-d", depth,
               "-k", addresses, "-f", first, "-p", pause_us, *length, "--", *words]
    return subprocess.Popen(list(map(str, command)), stdout=subprocess.PIPE)


def finish_load(generator):
    output = generator.communicate()[0]
    assert generator.returncode == 0, "the load generator met an error"
    sample = json.loads(output)
    assert sample["degraded"] == 0, "some decisions were made without Redis"
    return {**sample, "rate": sample["count"] / sample["seconds"],
            "caller_cpu_us": sample["cpu_seconds"] * 1e6 / sample["count"]}


def watched(run, redis=None, node=None):
    """Adds to the sample of `run()` what it cost Redis and the node, per operation."""
    processes = {name: process for name, process in
                 (("redis_cpu_us", redis), ("node_cpu_us", node)) if process}
    commands = redis.commands_processed() if redis else 0
    before = {name: cpu_seconds(process) for name, process in processes.items()}
    sample = run()
    count = sample["count"] + sample.get("warm_up", 0)
    for name, process in processes.items():
        sample[name] = (cpu_seconds(process) - before[name]) * 1e6 / count
    if redis:
        sample["redis_commands"] = (redis.commands_processed() - commands - 1) / count
    return sample


class Bench:
    def __init__(self, seconds, rounds, quick):
        self.seconds, self.rounds, self.quick = seconds, rounds, quick
        self.lab = None
        self.contenders, self.targets, self.figures = [], [], {}

    def size(self, full):
        """A quick run only shows that everything starts and answers."""
        return max(full // 100, min(full, 10)) if self.quick else full

    def load(self, server, words, refused=0, **shape):
        """A contender: a function that runs the load generator once. `refused` is the share of
        refusals that it must meet."""
        is_redis = isinstance(server.where, int)
        redis = server if is_redis else getattr(server, "redis", None)

        def run():
            sample = watched(
                lambda: finish_load(start_load(server, words, seconds=self.seconds, **shape)),
                redis, None if is_redis else server)
            assert sample["refused"] == refused * sample["count"], "the verdicts are not as planned"
            return sample

        return run

    def alternate(self, case, contenders):
        """Runs each function of {name: function} in turn, round after round. Each returns a dict
        with `rate` and any other columns of report.py. Returns for each, in order, a dict of
        the columns' values in each round."""
        samples = {name: [] for name in contenders}
        for _ in range(self.rounds):
            for name, run in contenders.items():
                samples[name].append(run())
        self.contenders += [Contender(case, name, runs) for name, runs in samples.items()]
        return [{column: [run[column] for run in runs] for column in runs[0]}
                for runs in samples.values()]

    def at_least(self, case, what, value, bound, unit="×"):
        self.targets.append(Target(case, what, value, bound, True, unit))

    def at_most(self, case, what, value, bound, unit="×"):
        self.targets.append(Target(case, what, value, bound, False, unit))
