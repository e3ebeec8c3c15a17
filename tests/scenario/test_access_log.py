"""The log socket, on each of its transports."""

import socket

from harness import data_file, wait_for
from proxies import guard, reports

POLICY = "limits: [{name: errors, event: response, match: {status: 4*}, limit: 2/1h, ban: 1h}]"
LINE = b'203.0.113.9 - - [17/May/2015:10:05:03 +0000] "GET / HTTP/1.1" 404 0 "-" "%s"'


def errors_left(node):
    return node.peek(ip="203.0.113.9", event="response", status=404).remaining


def test_datagrams_on_a_unix_socket_earn_a_ban(lab):
    path = lab.folder / "log.sock"
    node = lab.node(f"{POLICY}\naccess_log: {{listen: {path}}}")
    node.kill()
    node.start()
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sender:
        for _ in range(3):
            sender.sendto(b"<190>May 17 10:05:03 web nginx: " + LINE % b"curl", str(path))
    wait_for(lambda: node.peek(ip="203.0.113.9").cause == "ban", "the ban")
    assert node.stop() == 0 and not path.exists()


def test_only_readable_lines_of_the_sites_own_answers_count(lab):
    node = guard(lab, POLICY)
    with socket.socket(type=socket.SOCK_DGRAM) as sender:
        for line in (b"", b"secret nonsense", LINE % b"curl" + b" penstock=429", LINE % b"curl"):
            sender.sendto(line, ("127.0.0.1", node.log_port))
    wait_for(lambda: reports(node), "the report")
    assert (reports(node), errors_left(node)) == (1, 1)
    wait_for(lambda: "no known format" in node.log(), "the warning")
    assert "secret" not in node.log()


def test_a_stream_is_cut_into_lines_of_any_length(lab):
    node = guard(lab, POLICY)
    text = LINE % (b"x" * 2_000_000) + b"\r\n\n" + LINE % b"curl" + b"\n"
    with socket.create_connection(("127.0.0.1", node.log_port)) as sender:
        sender.sendall(text[:-20])
        wait_for(lambda: reports(node) == 1, "the long line")
        sender.sendall(text[-20:])
    wait_for(lambda: reports(node) == 2, "the line that came in two pieces")
    assert errors_left(node) == 0


def test_every_line_of_a_real_log_is_reported(lab):
    node = guard(lab, POLICY)
    with socket.create_connection(("127.0.0.1", node.log_port)) as sender:
        sender.sendall(data_file("access.log").read_bytes())
    wait_for(lambda: reports(node) == 10_000, "the reports")
