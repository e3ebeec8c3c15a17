"""A clock that is set back while a node runs."""

import glob

import pytest

from harness import wait_for


@pytest.mark.unsanitized
@pytest.mark.parametrize("algorithm", ["token-bucket", "fixed-window", "sliding-window"])
def test_a_clock_set_back_an_hour_refuses_nobody_for_an_hour(lab, algorithm):
    libraries = glob.glob("/usr/lib/*/faketime/libfaketimeMT.so.1")
    if not libraries:
        pytest.skip("libfaketime is not installed")
    offset = lab.folder / "offset"
    offset.write_text("+0")
    node = lab.node(
        f"limits: [{{name: all, key: none, limit: 1/300ms, algorithm: {algorithm}}}]",
        env={"LD_PRELOAD": libraries[0], "FAKETIME_TIMESTAMP_FILE": str(offset),
             "FAKETIME_NO_CACHE": "1", "DONT_FAKE_MONOTONIC": "1"})
    assert node.check(ip="203.0.113.9").verdict == "allow"
    offset.write_text("-1h")
    assert node.check(ip="203.0.113.9").wait_ms <= 360
    wait_for(lambda: node.check(ip="203.0.113.9").verdict == "allow", "room under the limit")
