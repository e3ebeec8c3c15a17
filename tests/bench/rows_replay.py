"""penstock replay against fail2ban-regex, and on a log that is ten times as long."""

import json
import re
import resource
import shutil
import subprocess

from harness import PENSTOCK, clean_environment
from measure import Skip, address, ratio
from sample_traffic import BROWSERS, POLICY, line

CLIENTS = 10_000
LINES_PER_SECOND = 20
# fail2ban only finds the client and the time of each line; replay also decides it.
PATTERN = r'^<HOST> \S+ \S+ \[[^]]*\] "[A-Z]+ '


def write_log(path, count, clients):
    """A longer log is more hours of the same clients. One line in five is a scraper's."""
    with open(path, "w") as log:
        for second in range(count // LINES_PER_SECOND):
            pattern = line(second, "{}", "/product/{}", ua="{}")
            for number in range(second * LINES_PER_SECOND, (second + 1) * LINES_PER_SECOND):
                client = number * 7919 % clients if number % 5 else 0
                log.write(pattern.format(address(client), number % 500, BROWSERS[client % 3]))
    return path


def children_seconds():
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def timed(command, count):
    """Its output, and its sample in CPU time: both programs are one thread that never waits.
    GNU time starts it, as a child of this large process would inherit its peak of memory."""
    before = children_seconds()
    done = subprocess.run(["time", "-f", "%M", *command], capture_output=True, text=True,
                          check=True, env=clean_environment())
    seconds = children_seconds() - before
    return done.stdout, {"rate": count / seconds, "seconds": seconds,
                         "peak_kb": int(done.stderr.split()[-1])}


def replay(bench):
    if not (shutil.which("fail2ban-regex") and shutil.which("time")):
        raise Skip("fail2ban-regex or GNU time is not installed")
    folder, count = bench.lab.folder, bench.size(50_000) // LINES_PER_SECOND * LINES_PER_SECOND
    (folder / "policy.yaml").write_text(POLICY)
    short, long = (write_log(folder / f"{lines}.log", lines, bench.size(CLIENTS))
                   for lines in (count, 10 * count))

    def ours(log, lines):
        output, sample = timed(
            [PENSTOCK, "replay", "--json", "--config", folder / "policy.yaml", log], lines)
        report = json.loads(output)
        assert report["requests"] == lines and report["denied"] > 0, "the log was not replayed"
        return sample

    def theirs():
        output, sample = timed(["fail2ban-regex", "--usedns=no", short, PATTERN], count)
        assert re.search(rf"\b{count} matched", output), "fail2ban-regex missed lines"
        return sample

    case = "Replay, in log lines"
    first, rival, second = bench.alternate(case, {
        "penstock replay": lambda: ours(short, count),
        "fail2ban-regex": theirs,
        "penstock replay, 10 × the lines": lambda: ours(long, 10 * count)})
    bench.at_least(case, "lines/s, of fail2ban-regex", ratio(first["rate"], rival["rate"]), 10)
    bench.at_most(case, "time at 10 × the lines", ratio(second["seconds"], first["seconds"]), 10)
    bench.at_most(case, "memory at 10 × the lines, from the same clients",
                  ratio(second["peak_kb"], first["peak_kb"]), 1.2)


ROWS = [replay]
