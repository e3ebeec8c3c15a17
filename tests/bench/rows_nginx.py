"""wrk through nginx on the shipped files, against an auth_request upstream that does nothing."""

import json
import pathlib
import shutil
import subprocess
import types

import proxies
from harness import free_port
from measure import Skip, ratio, watched

POLICY = "limits: [{name: requests, limit: 1000000/1h}]"
SCRIPT = pathlib.Path(__file__).with_name("wrk.lua")


def serve(bench, http_block, server_block):
    """An nginx with one worker that answers from memory."""
    folder, port = bench.lab.new_folder("nginx"), free_port()
    command = proxies.nginx_config(folder, f"""
        keepalive_requests 1000000000;
        {http_block(folder)}
        server {{ listen 127.0.0.1:{port}; {server_block} }}""")
    return bench.lab.start(proxies.Proxy(folder, port, command, None))


def guarded_by(bench, upstream, reports=False):
    def http_block(folder):
        return "include %s;" % proxies.install(folder, "nginx/penstock-http.conf",
                                               proxies.node_addresses(upstream))

    return serve(bench, http_block, f"""
        include {proxies.DEPLOY}/nginx/penstock-server.conf;
        {"" if reports else "access_log off;"}
        location / {{ empty_gif; }}""")


def wrk(bench, proxy):
    """wrk runs for whole seconds."""
    command = ["wrk", "-t1", "-c64", f"-d{max(round(bench.seconds), 1)}s", "-s", SCRIPT,
               f"http://127.0.0.1:{proxy.port}/"]
    sample = json.loads(subprocess.check_output(command).splitlines()[-1])
    assert sample.pop("errors") == 0, "wrk met an error or a refusal"
    assert "upstream" not in proxy.log(), "nginx served requests unchecked"
    return {**sample, "rate": sample["count"] / sample["seconds"]}


def through_penstock(bench, redis=None, reports=False):
    node = proxies.guard(bench.lab, POLICY, redis)
    proxy = guarded_by(bench, node, reports)

    def checks():
        decisions = node.stats()["decisions"]
        assert decisions["degraded"] == 0, "some decisions were made without Redis"
        return decisions["allowed"] - decisions["reports"]

    def run():
        before = checks()
        sample = watched(lambda: wrk(bench, proxy), redis, node)
        assert checks() - before >= sample["count"], "some requests were not checked"
        return sample

    return run


def nginx(bench):
    if not (shutil.which("nginx") and shutil.which("wrk")):
        raise Skip("nginx or wrk is not installed")
    case = "wrk through nginx"
    nothing = serve(bench, lambda folder: "access_log off;", "return 204;")
    asks_nothing = guarded_by(
        bench, types.SimpleNamespace(http_port=nothing.port, log_port=nothing.port))
    limit_req = serve(
        bench, lambda folder: "limit_req_zone $http_x_forwarded_for zone=all:10m rate=1000r/s;",
        "access_log off; location / { limit_req zone=all burst=100000 nodelay; empty_gif; }")
    memory, redis, _, floor, _ = bench.alternate(case, {
        "Penstock": through_penstock(bench),
        "Penstock on Redis": through_penstock(bench, bench.lab.redis()),
        "Penstock, with log reports": through_penstock(bench, reports=True),
        "upstream that does nothing": lambda: wrk(bench, asks_nothing),
        "nginx's limit_req": lambda: wrk(bench, limit_req)})
    for store, ours, bound in (("the memory store", memory, 0.9), ("Redis", redis, 0.6)):
        bench.at_least(case, f"requests/s on {store}, of an upstream that does nothing",
                       ratio(ours["rate"], floor["rate"]), bound)


ROWS = [nginx]
