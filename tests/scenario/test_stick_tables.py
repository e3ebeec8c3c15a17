"""HAProxy learns bans and Tor exits under the Hockeypuck preset, from the node or from headers."""

import pytest

import proxies
from harness import ROOT, wait_for

EXIT, CLIENT = "127.0.0.66", "127.0.0.2"
UPLOAD = {"path": "/pks/add", "client": EXIT, "method": "POST", "body": "key"}


@pytest.fixture
def node(lab):
    # The tests' clients are loopback addresses, which the preset exempts.
    preset = (ROOT / "config" / "hockeypuck.yaml").read_text().replace("127.0.0.0/8", "127.0.0.1")
    started = proxies.guard(lab, preset, env={"PENSTOCK_TOR_URL": ""})
    started.call("LIST", "ADD", "tor", EXIT)
    return started


@pytest.fixture(params=["spoe", "headers"])
def site(request, lab, node):
    def ask_the_node(seen):
        decision = node.check(ip=seen.headers["X-Forwarded-For"], method=seen.command,
                              path=seen.path, conn="one")
        return decision.status, decision.headers, decision.body

    by_spoe = request.param == "spoe"
    with proxies.App(None if by_spoe else ask_the_node) as app:
        yield app, proxies.haproxy(lab, node if by_spoe else None, app)


def detail_of(answer):
    return [name for name in answer.headers if name.lower().startswith(("x-ratelimit", "x-tor"))]


def earn_a_ban(node, ip):
    wait_for(lambda: node.check_many(101, ip=ip)[-1].verdict == "deny", "the ban")


def test_a_learnt_ban_holds_without_the_node(site, node):
    app, haproxy = site
    earn_a_ban(node, CLIENT)
    refusal = haproxy.fetch()
    assert (refusal.status, refusal.body, detail_of(refusal)) == (
        429, "Rate limit exceeded: Access temporarily restricted", [])
    assert haproxy.fetch(client="127.0.0.3").status == 200
    (entry,) = haproxy.table("penstock_bans")
    assert CLIENT in entry

    node.kill()
    app.seen.clear()
    refusal = haproxy.fetch()
    assert (refusal.status, app.seen) == (429, [])
    assert 1700 < int(refusal.headers["Retry-After"]) <= 1801


def test_an_exit_banned_from_uploads_still_browses(site, node):
    app, haproxy = site
    wait_for(lambda: haproxy.fetch(**UPLOAD).status == 429, "the ban on uploads")
    refusal, page = haproxy.fetch(**UPLOAD), haproxy.fetch("/pks/lookup", EXIT)
    assert (refusal.status, page.status, detail_of(refusal), detail_of(page)) == (429, 200, [], [])
    assert app.seen[-1].headers["X-Tor-Exit"] == "true"
    assert haproxy.table("penstock_bans") == []
    (entry,) = haproxy.table("penstock_tor")
    assert EXIT in entry

    haproxy.fetch(headers={"X-Tor-Exit": "true"})
    assert "X-Tor-Exit" not in app.seen[-1].headers


@pytest.mark.parametrize("site", ["spoe"], indirect=True)
def test_unban_beats_the_table_at_once(site, node):
    _, haproxy = site
    node.call("BAN", CLIENT, "forever")
    assert haproxy.fetch().status == 403
    node.call("UNBAN", CLIENT)
    assert haproxy.fetch().status == 200
    node.kill()
    assert haproxy.fetch().status == 200
