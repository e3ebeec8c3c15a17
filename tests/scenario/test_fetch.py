"""Lists that come from a URL."""

import concurrent.futures
import datetime
import gzip
import ipaddress
import json
import ssl
import subprocess
import time

import pytest

from harness import Node, data_file, wait_for
from list_server import ListServer, answer, silence

TEN = "".join(f"198.51.100.{last}\n" for last in range(10))
OTHER_TEN = TEN.replace("198.51.100", "203.0.113")


@pytest.fixture
def web():
    with ListServer() as server:
        server.answer = answer(TEN)
        yield server


def config(url, every="1h", timeout="30s"):
    return f"""
        lists:
          tor: {{type: ip, url: "{url}", every: {every}, timeout: {timeout}}}
        filters:
          - {{name: tor, match: {{ip: {{in: tor}}}}, action: deny}}
        """


def status(node):
    return node.stats()["lists"]["tor"]


def knows(node, address="198.51.100.1"):
    return node.check(ip=address).verdict == "deny"


def cache_of(node):
    return node.data_dir / "tor.cache"


def wait_until_cached(node, text="198.51.100.1"):
    wait_for(lambda: cache_of(node).exists() and text in cache_of(node).read_text(), "the cache")


def wait_for_error(node, words):
    wait_for(lambda: words in (status(node)["last_error"] or ""), f"the error '{words}'")


def change_cached_state(node, **changes):
    state, body = cache_of(node).read_text().split("\n", 1)
    cache_of(node).write_text(json.dumps({**json.loads(state), **changes}) + "\n" + body)


def ms_ago(hours):
    return int((time.time() - hours * 3600) * 1000)


def spellings(text):
    address = ipaddress.ip_address(text)
    if address.version == 4:
        return [text, f"{text}:443", f"::ffff:{text}"]
    return [address.compressed, address.exploded.upper(), f"[{text}]:443"]


def test_three_nodes_that_start_together_fetch_once_and_know_every_exit(lab, redis, web):
    exits = data_file("tor-exits.txt").read_text()
    web.answer = answer(exits)
    folders = [lab.new_folder("node") for _ in range(3)]
    with concurrent.futures.ThreadPoolExecutor() as pool:
        nodes = list(pool.map(lambda at: lab.start(Node(at, config(web.url), redis)), folders))
    for node in nodes:
        wait_for(lambda: node.stats()["tor_exits_count"] == 1746, "the exits")
        asks = [["CHECK", "ip", form] for text in exits.split() for form in spellings(text)]
        assert [reply[0] for reply in node.pipeline(asks)] == ["deny"] * 3 * 1746
        assert not knows(node, "192.0.2.1")
    assert len(web.requests) == 1
    assert web.requests[0]["User-Agent"].startswith("Penstock/")


def test_a_late_node_has_the_list_when_its_socket_opens(lab, redis, web):
    first = lab.node(config(web.url), redis)
    wait_until_cached(first)
    assert knows(lab.node(config(web.url), redis))
    assert len(web.requests) == 1


def test_a_restart_or_reload_does_not_fetch_again(serve, web):
    node = serve(config(web.url))
    wait_until_cached(node)
    due = status(node)["next_fetch_at"]
    node.stop()
    node.start()
    assert knows(node)
    node.reload(config(web.url, timeout="20s"))
    assert knows(node)
    assert (status(node)["next_fetch_at"], len(web.requests)) == (due, 1)


def test_a_cluster_fetches_once_an_interval_and_all_nodes_follow(lab, redis, web):
    started = time.monotonic()
    nodes = [lab.node(config(web.url, "300ms"), redis) for _ in range(3)]
    wait_for(lambda: all(map(knows, nodes)))
    web.answer = answer(OTHER_TEN)
    wait_for(lambda: all(knows(node, "203.0.113.1") for node in nodes))
    assert not any(map(knows, nodes))
    wait_for(lambda: len(web.requests) >= 5)
    assert len(web.requests) <= (time.monotonic() - started) / 0.3 + 1


def test_no_bad_download_replaces_a_good_list(serve, web):
    node = serve(config(web.url, "100ms"))
    wait_until_cached(node)
    for bad, error in [
        (answer(""), "empty"),
        (answer("Umm... You can only fetch the data every 30 minutes.\n"), "no ip list"),
        (answer("<!DOCTYPE html>\n" + OTHER_TEN), "web page"),
        (answer(OTHER_TEN, 503), "503"),
        (answer(OTHER_TEN, length=999), "remaining"),
        (answer(OTHER_TEN[:-6], length=False), "body is cut off"),
        (answer(OTHER_TEN[:83], length=False), "may be cut off"),
        (answer(gzip.compress(OTHER_TEN.encode())[:-9]), "gzip data"),
        (answer('{"prefixes": [{"ipv4Prefix": "203.0.113.0/24"},'), "JSON"),
        (answer(OTHER_TEN[:48]), "from 10 entries to 4"),
        (answer(status=302, Location=web.url), "redirects"),
        (answer(status=302, Location=cache_of(node).as_uri()), "file"),
    ]:
        web.answer = bad
        wait_for_error(node, error)
        assert knows(node) and status(node)["fetched_size"] == 10
    node.stop()
    node.start()
    assert knows(node) and not knows(node, "203.0.113.1")
    web.answer = answer(OTHER_TEN)
    wait_for(lambda: knows(node, "203.0.113.1"))
    assert (status(node)["last_error"], status(node)["failures_in_a_row"]) == (None, 0)


def test_a_smaller_list_is_believed_after_a_day(lab, web):
    node = lab.node(config(web.url, "100ms"))
    wait_until_cached(node)
    web.answer = answer("203.0.113.1\n")
    wait_until_cached(node, "shrank")
    node.stop()
    change_cached_state(node, smaller_since=ms_ago(25), tried_at=ms_ago(0) + 1)
    node.start()
    wait_for(lambda: knows(node, "203.0.113.1"))


def test_gzip_is_unpacked_but_not_past_the_bound(lab, web):
    web.answer = answer(gzip.compress(TEN.encode()), Content_Encoding="gzip")
    node = lab.node(config(web.url, "100ms"))
    wait_for(lambda: knows(node))
    ten_gigabytes = gzip.compress(b"\n" * 10 ** 7) * 1000
    web.answer = answer(ten_gigabytes, Content_Encoding="gzip")
    wait_for_error(node, "64 MiB when unpacked")
    assert knows(node)


@pytest.mark.parametrize("bad, minutes", [
    (answer(status=503), 1), (answer("Go away"), 31), (answer(status=429, Retry_After=7200), 120)])
def test_a_retry_leaves_the_server_in_peace_also_after_a_restart(lab, web, bad, minutes):
    web.answer = bad
    node = lab.node(config(web.url))
    wait_until_cached(node, '"failures":1')
    node.stop()
    node.start()
    due = datetime.datetime.strptime(status(node)["next_fetch_at"], "%Y-%m-%dT%H:%M:%S%z")
    assert due.timestamp() - time.time() == pytest.approx(minutes * 60, abs=25)
    assert len(web.requests) == 1


def test_a_failure_is_logged_without_the_secrets_of_the_url(lab, web):
    web.answer = silence
    url = web.url.replace("//", "//me:sesame@") + "/sesame0123456789/all?key=sesame"
    node = lab.node(config(url, timeout="300ms"))
    wait_for(lambda: "fetch_failed" in node.log())
    assert f"url={web.url}/.../all next_try=" in node.log() and "timed out" in node.log()
    wait_until_cached(node, "timed out")
    assert "sesame" not in node.log() + node.call("STATS") + cache_of(node).read_text()


def test_a_proxy_is_used_and_its_password_never_shown(lab, web):
    with ListServer() as proxy:
        proxy.answer = answer(OTHER_TEN)
        node = lab.node(config(web.url), env={"http_proxy": proxy.url, "no_proxy": ""})
        wait_for(lambda: knows(node, "203.0.113.1"))
    node = lab.node(config(web.url),
                    env={"http_proxy": "http://me:sesame@127.0.0.1:port", "no_proxy": ""})
    wait_for_error(node, "proxy")
    node.stop()
    assert "sesame" not in node.log() and not web.requests


def test_a_cache_that_is_damaged_or_of_another_url_is_not_used(lab, web):
    node = lab.node(config(web.url))
    wait_until_cached(node)
    node.stop()
    whole = cache_of(node).read_text()
    web.answer = silence
    cache_of(node).write_text(whole[:-20])
    node.start()
    assert not knows(node)
    wait_for(lambda: "list_cache_unreadable" in node.log() and len(web.requests) == 2)
    assert node.stop() == 0
    cache_of(node).write_text(whole)
    node.write_config(config(web.url + "2"))
    node.start()
    assert not knows(node)


@pytest.mark.unsanitized
def test_another_node_takes_over_when_the_fetcher_dies(lab, redis, web):
    web.answer = silence
    fetcher = lab.node(config(web.url, timeout="10m"), redis)
    wait_for(lambda: web.requests)
    web.answer = answer(TEN)
    heir = lab.node(config(web.url), redis)
    assert len(web.requests) == 1
    fetcher.kill()
    wait_for(lambda: knows(heir), "the takeover", timeout=30)


def test_with_redis_down_a_node_uses_its_cache_and_without_one_fetches(lab, redis, web):
    cached = lab.node(config(web.url), redis)
    wait_until_cached(cached)
    cached.stop()
    redis.kill()
    change_cached_state(cached, tried_at=ms_ago(1.1))
    cached.start()
    assert knows(cached)
    bare = lab.node(config(web.url), redis)
    wait_for(lambda: knows(bare))
    assert (status(cached)["fetches"], len(web.requests)) == (0, 2)


def test_a_body_that_redis_lost_is_uploaded_again(lab, redis, web):
    first = lab.node(config(web.url), redis)
    wait_until_cached(first)
    assert redis.call("DEL", *redis.call("KEYS", "*blob:*")) == 1
    late = lab.node(config(web.url), redis)
    wait_for(lambda: knows(late))
    assert len(web.requests) == 1


def test_nodes_with_different_urls_do_not_outbid_each_other(lab, redis, web):
    with ListServer() as other:
        other.answer = answer(OTHER_TEN)
        old, new = lab.node(config(web.url), redis), lab.node(config(other.url), redis)
        wait_until_cached(old)
        wait_until_cached(new, "203.0.113.1")
        old.stop()
        old.start()
        assert knows(old) and not knows(new)
        assert (len(web.requests), len(other.requests)) == (1, 1)


def test_https_needs_a_trusted_certificate_and_is_never_left(lab, web):
    key, certificate = lab.folder / "key.pem", lab.folder / "certificate.pem"
    subprocess.run(["openssl", "req", "-x509", "-newkey", "ed25519", "-nodes", "-keyout", key,
                    "-out", certificate, "-subj", "/CN=lists", "-addext",
                    "subjectAltName=IP:127.0.0.1"], check=True, capture_output=True)
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain(certificate, key)
    with ListServer(tls) as secure:
        secure.answer = answer(TEN)
        wait_for_error(lab.node(config(secure.url)), "certificate")
        node = lab.node(config(secure.url, "100ms"), env={"SSL_CERT_FILE": str(certificate)})
        wait_for(lambda: knows(node))
        secure.answer = answer(status=302, Location=web.url)
        wait_for_error(node, '"http"')
        assert not web.requests
