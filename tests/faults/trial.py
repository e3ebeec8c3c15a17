"""One fault run: three nodes under load on one deployment, with one fault after another."""

import contextlib
import random
import threading
import time

from deployments import Cluster, Relay, Sentinel, Single, info
from faults import faults_for
from harness import ReplyError, wait_for
from load import LIMITS, POLICY, Caller

DEPLOYMENTS = {
    "single": Single,
    "sentinel": Sentinel,
    "cluster": lambda lab: Cluster(lab, replicas=True, node_timeout_ms=1000),
}
LISTINGS = {"BANS": ["BANS"], "LIST": ["LIST", "SHOW", "blocked"], "OVERRIDE": ["OVERRIDE", "SHOW"]}
TIMEOUT_MS = 200
# Far above the timeout: the callers share a busy machine with a dozen servers.
ANSWER_WITHIN = 3


def listing(call):
    lines = []
    for name, words in LISTINGS.items():
        cursor, *page = call(*words)
        while True:
            lines += [f"{name} {line}" for line in page]
            if str(cursor) == "0":
                break
            cursor, *page = call(*words, cursor)
    return sorted(set(lines))


class Trial:
    def __init__(self, lab, deployment, seed, hold_seconds):
        self.lab, self.seed, self.hold_seconds = lab, seed, hold_seconds
        self.random = random.Random(f"{deployment} {seed}")
        self.redis = DEPLOYMENTS[deployment](lab)
        self.relays = [Relay(lab, self.redis) for _ in range(3)]
        self.namespaces, self.nodes = ["penstock"] * 3, []
        self.before_load = lambda: None
        self.started, self.settled_at = time.monotonic(), 0
        self.marks = {}
        self.over, self.harmless_promotions = threading.Event(), 0
        self.history = {
            "deployment": deployment, "seed": seed, "limits": LIMITS,
            "answer_within": ANSWER_WITHIN, "faults": [], "requests": [], "bans": [],
            "probes": [], "absences": [], "losses": [], "mirrors": {},
        }

    def now(self):
        return time.monotonic() - self.started

    def hold(self, share=1):
        time.sleep(self.hold_seconds * share * self.random.uniform(0.6, 1.4))

    @contextlib.contextmanager
    def absence(self, killed):
        index, start = self.random.randrange(len(self.nodes)), self.now()
        yield self.nodes[index]
        # A caller sees its old connection fail a moment after the node is back.
        self.history["absences"].append({"node": index, "start": start, "end": self.now() + 0.1,
                                         "killed": killed, "unsettled_since": self.settled_at})

    def is_settled(self):
        stores = [node.stats()["store"] for node in self.nodes]
        return all(store["loaded"] and not store["degraded"] and not store["unsent"]
                   for store in stores)

    def settle(self):
        wait_for(self.redis.is_whole, "Redis to recover", 60)
        moment = self.now()
        wait_for(self.is_settled, "the nodes to recover", 30)
        self.settled_at = moment

    def redis_marks(self):
        """A restart or a promotion gives a primary a new replication id."""
        reports = [info(primary) for primary in self.redis.primaries()]
        return {report["master_replid"]: int(report["evicted_keys"]) for report in reports}

    def inflict(self, fault):
        """What Redis lost is read from Redis, not assumed from the fault."""
        start, before = self.settled_at, self.marks
        self.history["faults"].append({"name": fault.__name__, "at": self.now()})
        self.harmless_promotions = 0
        fault(self)
        self.settle()
        self.marks = self.redis_marks()
        times = len(self.marks.keys() - before.keys()) - self.harmless_promotions
        if any(self.marks[mark] > before[mark] for mark in self.marks.keys() & before.keys()):
            times = None
        if times is None or times > 0:
            self.history["losses"].append({"start": start, "end": self.now(), "times": times})
        self.hold(0.5)
        self.settle()

    def schedule(self, seconds):
        """Every fault once, in an order that the seed picks; then again until the time is up."""
        while True:
            faults = faults_for(self.redis)
            self.random.shuffle(faults)
            yield from faults
            if self.now() >= seconds:
                return

    def read_mirrors(self):
        mirrors = {f"node {index}": listing(node.call) for index, node in enumerate(self.nodes)}
        self.history["mirrors"] = mirrors
        with contextlib.suppress(ReplyError):
            mirrors["Redis"] = listing(self.redis.fcall)
        return "Redis" in mirrors and all(lines == mirrors["Redis"] for lines in mirrors.values())

    def run(self, seconds, with_faults=True):
        for relay, namespace in zip(self.relays, self.namespaces):
            settings = f"redis: {{timeout: {TIMEOUT_MS}ms, namespace: {namespace}}}\n"
            self.nodes.append(self.lab.node(POLICY + settings, relay))
        self.settle()
        self.marks = self.redis_marks()
        self.before_load()
        callers = [Caller(self, index, errands) for index in range(3) for errands in (False, True)]
        for caller in callers:
            caller.start()
        try:
            time.sleep(1 if with_faults else seconds)
            for fault in self.schedule(seconds) if with_faults else ():
                self.inflict(fault)
        finally:
            self.over.set()
            for caller in callers:
                caller.join()
        for caller in callers:
            if caller.crash:
                raise caller.crash
        self.settle()
        # Mirrors that stay unequal are for the checker to report.
        with contextlib.suppress(AssertionError):
            wait_for(self.read_mirrors, timeout=15 if with_faults else 0.5)
        self.history["mirrors"].setdefault("Redis", [])
