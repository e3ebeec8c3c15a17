"""The README's first screen: deploy/quickstart, and the commands that it prints."""

import pathlib
import re
import signal
import subprocess

import pytest

from harness import BUILD, PENSTOCK, ROOT, Process, clean_environment, wait_for

# It runs a build in the build folder, which other tests read.
pytestmark = [pytest.mark.unsanitized, pytest.mark.alone]


def quickstart(lab, *flags):
    """Returns the script's process, its scratch folder and the commands that it prints."""
    script = lab.start(Process(
        lab.new_folder("quickstart"), [ROOT / "deploy" / "quickstart", *flags],
        env={"PENSTOCK_BUILD": str(BUILD)},
        # A test run in the background would hand down an ignored SIGINT.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)))
    wait_for(lambda: "Ctrl-C" in script.log() or not script.running, "quickstart", 300)
    assert script.running, script.log()
    scratch = pathlib.Path(re.search(r"(/tmp/penstock-\w{4})/", script.log())[1])
    return script, scratch, re.findall(r"^  (\S.*)", script.log(), re.MULTILINE)


def typed(script, commands):
    done = subprocess.run(["bash", "-c", "\n".join(commands)], cwd=script.folder, timeout=60,
                          env=clean_environment(), capture_output=True, text=True)
    assert done.stderr == ""
    return done.stdout.splitlines()


def stop(script, scratch, how):
    """Returns how many servers it had started, none of which is left."""
    children = pathlib.Path(f"/proc/{script.pid}/task/{script.pid}/children").read_text().split()
    assert script.stop(how) == 0
    assert not scratch.exists()
    assert not [pid for pid in children if pathlib.Path("/proc", pid).exists()]
    return len(children)


def test_one_node_gives_a_first_refusal(lab):
    script, scratch, printed = quickstart(lab)
    allowed, refused, *explained = typed(script, printed)
    assert allowed.startswith("allow") and refused.startswith("deny 403")
    assert any("limit requests" in line for line in explained)

    readme = re.search(r"^export PENSTOCK_SOCKET.*?(?=^```)", (ROOT / "README.md").read_text(),
                       re.MULTILINE | re.DOTALL)[0]
    readme = readme.replace("/tmp/penstock-XXXX", str(scratch))
    allowed, refused = typed(script, [readme.replace("build/quickstart/bin/penstock",
                                                     str(PENSTOCK))])
    assert allowed.startswith("allow") and refused.startswith("deny 403")
    assert stop(script, scratch, signal.SIGINT) == 1


def test_a_cluster_shares_a_ban(lab):
    script, scratch, (ban, nodes, check) = quickstart(lab, "--cluster")
    assert typed(script, [ban]) == ["OK"]
    wait_for(lambda: len(typed(script, [nodes])) == 3, "three nodes")
    wait_for(lambda: typed(script, [check])[0].startswith("deny 403: ban"), "the ban")
    assert stop(script, scratch, signal.SIGTERM) == 4
