"""The status page and the replay report, in headless Chromium.

With PENSTOCK_SCREENSHOTS set to a folder, pictures of both are left there.
"""

import os
import pathlib
import shutil

import pytest
from selenium import webdriver
from selenium.webdriver.chrome.service import Service
from selenium.webdriver.common.keys import Keys

from harness import free_port, penstock, wait_for
from sample_traffic import POLICY, day_of_traffic, line

pytestmark = pytest.mark.unsanitized
MARKUP = "<img/src=x/onerror=alert(1)></script><b/id=planted>"


@pytest.fixture
def browser():
    options = webdriver.ChromeOptions()
    options.binary_location = shutil.which("chromium")
    for flag in ("headless", "disable-gpu", "disable-quic", "no-first-run", "disable-sync",
                 "disable-background-networking", "disable-component-update", "hide-scrollbars",
                 "host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"):
        options.add_argument(f"--{flag}")
    if os.geteuid() == 0:
        options.add_argument("--no-sandbox")
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    with webdriver.Chrome(service=Service(shutil.which("chromedriver")), options=options) as driver:
        yield driver


def text_of(browser, selector):
    return browser.execute_script("return document.querySelector(arguments[0]).innerText", selector)


def assert_nothing_planted(browser):
    assert not browser.find_elements("css selector", "img, #planted")


def assert_fits_in_light_and_dark(browser, name):
    grounds = set()
    for scheme, width in (("light", 1200), ("dark", 380)):
        browser.execute_cdp_cmd("Emulation.setEmulatedMedia", {
            "features": [{"name": "prefers-color-scheme", "value": scheme}]})
        browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", {
            "width": width, "height": 1900, "deviceScaleFactor": 1, "mobile": False})
        assert browser.execute_script("return document.documentElement.scrollWidth") <= width
        grounds.add(browser.execute_script("return getComputedStyle(document.body).background"))
        if folder := os.environ.get("PENSTOCK_SCREENSHOTS"):
            browser.save_screenshot(str(pathlib.Path(folder) / f"{name}-{scheme}.png"))
    assert len(grounds) == 2


def test_the_replay_report(browser, tmp_path):
    def show(log):
        (tmp_path / "shop.yaml").write_text(POLICY)
        penstock("replay", "--config", "shop.yaml", "--html", "report.html", "-", input=log,
                 cwd=tmp_path, check=True)
        browser.get((tmp_path / "report.html").as_uri())

    show("".join(day_of_traffic()))
    assert "203.0.113.66" in text_of(browser, "[aria-label=Bans]")
    assert len(browser.find_elements("css selector", ".timeline > div")) == 144
    assert text_of(browser, ".spread .limit") == "limit 60"
    assert browser.execute_script("return performance.getEntriesByType('resource')") == []
    assert_fits_in_light_and_dark(browser, "replay")

    show(line(0, "203.0.113.7", path=f"/{MARKUP}", ua=MARKUP) + MARKUP)
    assert MARKUP in text_of(browser, "[aria-label='Busiest clients']")
    assert MARKUP in text_of(browser, ".notes")
    assert_nothing_planted(browser)


def test_the_status_page(browser, lab, redis):
    address = f"127.0.0.1:{free_port()}"
    node = lab.node(POLICY + """\
  - {name: trial, limit: 2/1m, shadow: true}
  - {name: scans, match: {path: /scan*}, key: path, limit: 1/1h, ban: 1h, reason: "{request.ua}"}
""", redis, flags=["--http", address])
    node.call("BAN", "192.0.2.1", "2h", MARKUP)
    node.call("BAN", "user=o'hara", "forever", "card testing")
    node.check_many(2, ip="192.0.2.2", path=f"/scan{MARKUP}", ua=f"agent {MARKUP}")
    browser.get(f"http://{address}/")

    def chart_shows_traffic():
        node.check_many(5, ip="203.0.113.7")
        node.check_many(2, ip="203.0.113.8", ua="GPTBot")
        return text_of(browser, "#denied-rate") not in ("–", "0")

    wait_for(chart_shows_traffic, "the chart")
    assert text_of(browser, "#state") == "Healthy"
    assert "2 per 1m (shadow)" in text_of(browser, "#rules")
    assert "203.0.113.8" in text_of(browser, "#most-refused")
    bans = text_of(browser, "#bans")
    assert bans.count(MARKUP) == 2 and "path=/scan<img" in bans
    assert "penstock admin UNBAN 'user=o'\\''hara'" in bans
    assert_nothing_planted(browser)
    assert_fits_in_light_and_dark(browser, "status")

    for _ in range(4):
        browser.switch_to.active_element.send_keys(Keys.TAB)
    assert browser.switch_to.active_element.get_attribute("id") == "search"
    browser.switch_to.active_element.send_keys("CARD t")
    wait_for(lambda: "192.0.2.1" not in text_of(browser, "#bans"), "the search")
    wait_for(lambda: "o'hara" in text_of(browser, "#bans"), "the match")
    assert browser.get_log("browser") == []

    redis.kill()
    wait_for(lambda: "Redis does not answer" in text_of(browser, "#warnings"), "the warning")
    node.stop()
    wait_for(lambda: text_of(browser, "#state") == "Unreachable", "the warning")


def test_the_status_page_asks_for_the_token(browser, lab):
    address = f"127.0.0.1:{free_port()}"
    lab.node(f"http: {{listen: '{address}', token: a-long-enough-secret-token}}")
    browser.get(f"http://{address}/")
    wait_for(lambda: text_of(browser, "#state") == "Locked", "the form")
    browser.switch_to.active_element.send_keys("a-long-enough-secret-token", Keys.ENTER)
    wait_for(lambda: text_of(browser, "#state") == "Healthy", "the status")
