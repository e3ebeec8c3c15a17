"""Signals that must not end a node."""

import os
import resource
import signal
import threading

from harness import Node, wait_for


def test_a_node_outlives_user_signals_and_a_limit_on_file_size(lab):
    node = lab.node()
    resource.prlimit(node.pid, resource.RLIMIT_FSIZE, (4096, 4096))
    for number in signal.SIGUSR1, signal.SIGUSR2:
        os.kill(node.pid, number)
    node.call("LIST", "ADD", "blacklist", *(f"10.0.0.{host}" for host in range(250)))
    wait_for(lambda: node.stats()["store"]["warning"], "the failed save")
    assert node.check(ip="10.0.0.1").status == 403


def test_a_reload_while_the_config_is_read_is_passed_over(lab):
    pipe = lab.folder / "slow.yaml"
    os.mkfifo(pipe)
    node = Node(lab.new_folder("node"), pipe)

    def give_config():
        with open(pipe, "w") as config:
            wait_for(lambda: node.process, "the node's process")
            os.kill(node.pid, signal.SIGHUP)
            config.write("limits: [{name: requests, limit: 7/1d}]")

    threading.Thread(target=give_config, daemon=True).start()
    assert lab.start(node).check(ip="203.0.113.7").limit == 7
