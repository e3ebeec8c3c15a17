"""What a key costs, and what ten times the size does to speed and to the longest pause."""

import concurrent.futures
import pathlib
import random
import re
import string

from contenders import ADDRESSES, CHECK, ONE_LIMIT, PIPELINED, fill, meet, penstock
from harness import wait_for
from measure import address, finish_load, ratio, start_load
from rows_speed import BROWSER

MILLION = 1_000_000
ROOMY = "max_keys: 2000000\nmax_bans: 2000000\n"
# Bans and list entries are for other addresses than the ones that ask.
ELSEWHERE = 2 * MILLION


def resident_bytes(node):
    rollup = pathlib.Path(f"/proc/{node.pid}/smaps_rollup").read_text()
    return 1024 * int(re.search(r"^Anonymous:\s+(\d+)", rollup, re.MULTILINE)[1])


def used_bytes(redis):
    return int(re.search(r"used_memory:(\d+)", redis.call("INFO", "memory"))[1])


def footprint(bench):
    case, keys = "Memory per token-bucket key", bench.size(ADDRESSES)
    alone, shared = (penstock(bench, ONE_LIMIT, 1000, shared) for shared in (False, True))
    before = resident_bytes(alone), used_bytes(shared.redis)
    for node in alone, shared:
        fill(node, CHECK, keys, first=1000)
    bench.at_most(case, "in a node", (resident_bytes(alone) - before[0]) / keys, 100, "bytes")
    bench.at_most(case, "in Redis", (used_bytes(shared.redis) - before[1]) / keys, 160, "bytes")


def watch_pauses(bench, case, what, node, work):
    """States the longest that a PING waited during `work()`, and Redis's slowest command."""
    if node.redis:
        node.redis.pipeline([["CONFIG", "SET", "slowlog-log-slower-than", 200,
                              "slowlog-max-len", 100_000], ["SLOWLOG", "RESET"]])
    pauses = []
    with concurrent.futures.ThreadPoolExecutor(1) as pool:
        working = pool.submit(work)
        while not pauses or not working.done():
            probe = start_load(node, ["PING"], seconds=bench.seconds / 2, pause_us=500)
            pauses.append(finish_load(probe)["longest_us"])
        working.result()
    bench.at_most(case, f"longest wait for a node, {what}", max(pauses) / 1000, 10, "ms")
    if node.redis:
        slowest = max((entry[2] for entry in node.redis.call("SLOWLOG", "GET", -1)), default=0)
        bench.at_most(case, f"longest Redis command, {what}", slowest / 1000, 10, "ms")


def compare_sizes(bench, case, full, prepare, words=CHECK, addresses_of=None):
    """`prepare(size)` gives a node. Returns the larger one."""
    sizes = [bench.size(full), bench.size(full) // 10]
    nodes = [prepare(size) for size in sizes]
    large, small = bench.alternate(case, {
        f"{size:,}": bench.load(node, words, **PIPELINED,
                                addresses=addresses_of(size) if addresses_of else ADDRESSES)
        for size, node in zip(sizes, nodes)})
    bench.at_least(case, "decisions/s, of those at a tenth",
                   ratio(large["rate"], small["rate"]), 0.7)
    return nodes[0]


def grow(node, words, count, first=0):
    """Gently, so that the machine has a core for the PING that looks for pauses."""
    finish_load(start_load(node, words, depth=128, addresses=count, first=first))


def keys(bench):
    for case, shared in (("A million keys in memory", False), ("A million keys in Redis", True)):
        def prepare(size):
            node = penstock(bench, ROOMY + ONE_LIMIT, 1, shared)
            if size == bench.size(MILLION):
                watch_pauses(bench, case, "while growing", node, lambda: grow(node, CHECK, size))
            meet(node, CHECK, size)
            return node

        compare_sizes(bench, case, MILLION, prepare, addresses_of=lambda size: size)


def bans(bench):
    case, ban = "A million bans", ["BAN", "{ip}", "1d"]

    def prepare(size):
        node = penstock(bench, ROOMY + ONE_LIMIT, bench.size(ADDRESSES), shared=False)
        fill(node, ban, size, ELSEWHERE)
        return node

    compare_sizes(bench, case, MILLION, prepare)


def resync(bench):
    """A node that finds a gap in the change stream loads every ban again."""
    case, count = "A million bans", bench.size(MILLION)
    config = ROOMY + "filters: [{name: trap, match: {path: /trap}, action: deny, ban: 1d}]"
    redis = bench.lab.redis()
    node = bench.lab.node(config, redis)
    for first in range(0, count, 20_000):
        fill(node, [*CHECK, "path", "/trap"], min(count, 20_000), first)
        wait_for(lambda: node.stats()["store"]["unsent"] == 0, "the bans to be stored", 60)
    resyncs = node.stats()["store"]["resyncs"]
    (stream,) = scan(redis, "stream")
    node.freeze()
    redis.pipeline([["FCALL", "penstock", 1, "penstock", "BAN", address(ELSEWHERE + number), "1d"]
                    for number in range(2000)] + [["XTRIM", stream, "MAXLEN", 1]])
    node.thaw()

    def load_again():
        wait_for(lambda: node.stats()["banned_ips"] == count + 2000, "the resync", 120)
        node.call("BANS")
        assert node.stats()["store"]["resyncs"] > resyncs

    watch_pauses(bench, case, "during a resync", node, load_again)


def scan(redis, kind):
    cursor, found = 0, []
    while cursor != "0":
        cursor, page = redis.call("SCAN", cursor, "COUNT", 10_000, "TYPE", kind)
        found += page
    return found


def with_list(bench, kind, name, entries):
    path = bench.lab.new_folder("list") / "entries.txt"
    path.write_text("\n".join(entries))
    return penstock(bench, f"""
        lists: {{unwanted: {{type: {kind}, file: {path}}}}}
        filters: [{{name: unwanted, match: {{{name}: {{in: unwanted}}}}, action: deny}}]
        {ONE_LIMIT}
        """, bench.size(ADDRESSES), shared=False)


def entries(bench):
    case = "A million list entries"
    node = compare_sizes(bench, case, MILLION, lambda size: with_list(
        bench, "ip", "ip", (address(ELSEWHERE + 2 * number) for number in range(size))))
    watch_pauses(bench, case, "during a swap", node, lambda: node.call("RELOAD"))


def patterns(bench):
    chooser = random.Random(1)

    def names(count):
        return ["".join(chooser.choices(string.ascii_lowercase, k=chooser.randint(4, 12))) + "bot"
                for _ in range(count)]

    compare_sizes(bench, "10,000 user-agent patterns", 10_000,
                  lambda size: with_list(bench, "substring", "ua", names(size)),
                  [*CHECK, "ua", BROWSER])


def rules(bench):
    """A limit for each route, of which a request meets one."""
    def prepare(size):
        config = "limits:\n" + "".join(
            f"  - {{name: r{n}, match: {{method: GET, path: /api/r{n}/*}}, limit: 10000/300d}}\n"
            for n in reversed(range(size)))
        return penstock(bench, config, bench.size(ADDRESSES), shared=False, words=words)

    words = [*CHECK, "method", "GET", "path", "/api/r0/items"]
    compare_sizes(bench, "200 rules", 200, prepare, words)


ROWS = [footprint, keys, bans, resync, entries, patterns, rules]
