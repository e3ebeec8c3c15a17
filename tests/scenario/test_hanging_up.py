"""Callers of every front who leave while their answers wait for Redis, or are held."""

import socket
import struct

import pytest

from harness import encode, wait_for
from proxies import guard
from test_spoe import hello, notify

POLICY = """
    limits:
      - {name: all, limit: 1000/1000h}
      - {name: jobs, key: job, concurrent: 1000}
      - {name: paced, match: {path: /paced}, limit: 1/1h, delay: 1000h}
"""
CHECK = encode(["CHECK", "ip", "203.0.113.9", "job", "a"])
AUTH = b"GET /v1/auth HTTP/1.1\r\nX-Forwarded-For: 203.0.113.9\r\nX-Forwarded-Uri: /paced\r\n\r\n"
POST = b'POST /v1/check HTTP/1.1\r\nContent-Length: 20\r\n\r\n{"ip":"203.0.113.9"}'
LINE = b'203.0.113.9 - - [17/May/2015:10:05:03 +0000] "GET /" 404 0\n'


def start_callers(node):
    """Each ends in the middle of a message."""
    talks = [(node.http_port, AUTH * 5), (node.http_port, POST * 5), (node.log_port, LINE * 5),
             (node.spoe_port, hello() + notify(1) * 5)]
    talks += [(str(node.socket), talk + CHECK) for talk in (
        CHECK * 5, encode(["BAN", "192.0.2.1", "1h"]), encode(["EXPLAIN", "ip", "203.0.113.9"]),
        encode(["REFUND", "ip", "203.0.113.9"]), encode(["CL.THROTTLE", "key", 9, 9, 9]),
        b"MULTI\n" + CHECK * 5, b"MULTI\n" + CHECK * 5 + b"EXEC\n")]
    callers = []
    for where, talk in talks:
        is_port = isinstance(where, int)
        callers.append(socket.socket(socket.AF_INET if is_port else socket.AF_UNIX))
        callers[-1].connect(("127.0.0.1", where) if is_port else where)
        callers[-1].sendall(talk[:-3])
    for _ in range(3):  # turns of the node's loop, in which it accepts and reads
        node.call("PING")
    return callers


@pytest.mark.parametrize("node_stops", [False, True])
def test_callers_who_hang_up_leave_nothing_behind(lab, redis, node_stops):
    node = guard(lab, POLICY, redis)
    redis.freeze()
    for caller in start_callers(node):
        caller.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        caller.close()
    assert node.call("PING") == "PONG"
    if node_stops:
        node.process.terminate()
    redis.thaw()
    if node_stops:
        assert node.process.wait(20) == 0
        node.stop()
        node.start()
    wait_for(lambda: node.peek(job="a").remaining == 1000, "the slots")
    assert node.peek(ip="203.0.113.9").remaining < 1000
