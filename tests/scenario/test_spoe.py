"""What a real HAProxy does not readily send to the agent."""

import socket
import struct

import pytest

from proxies import guard

HELLO, DISCONNECT, NOTIFY, AGENT_HELLO, AGENT_DISCONNECT, ACK = 1, 2, 3, 101, 102, 103
FRAME_SIZE_256 = b"\x03\xf0\x01"


def text(word):
    return bytes([len(word)]) + word


def frame(kind, payload, stream=0, flags=1):
    return struct.pack("!IBIBB", 7 + len(payload), kind, flags, stream, stream) + payload


def hello(versions=b"2.0", size=FRAME_SIZE_256):
    return frame(HELLO, text(b"supported-versions") + b"\x08" + text(versions)
                 + text(b"max-frame-size") + size
                 + text(b"capabilities") + b"\x08" + text(b"async, pipelining"))


def notify(stream, name=b"penstock-check", ip=b"\x06\xcb\x00\x71\x09"):
    return frame(NOTIFY, text(name) + b"\x01" + text(b"ip") + ip, stream)


def converse(node, sent):
    """The agent's frames, as (type, stream, payload), until it closes."""
    with socket.create_connection(("127.0.0.1", node.spoe_port), 20) as connection:
        connection.sendall(sent)
        with connection.makefile("rb") as answers:
            frames = []
            while size := answers.read(4):
                body = answers.read(int.from_bytes(size, "big"))
                frames.append((body[0], body[5], body[7:]))
            return frames


def test_pipelined_frames_are_all_answered_within_the_agreed_size(lab, store):
    node = guard(lab, f"limits: [{{name: all, limit: 100/1000h, message: {'x' * 300}}}]", store)
    greeting, *acks, farewell = converse(
        node, hello() + b"".join(map(notify, range(1, 151))) + frame(DISCONNECT, b""))
    assert greeting[0] == AGENT_HELLO and greeting[2].endswith(text(b"pipelining"))
    assert [(kind, stream) for kind, stream, _ in acks] == [(ACK, n) for n in range(1, 151)]
    assert [text(b"allow") in payload for *_, payload in acks] == [True] * 100 + [False] * 50
    assert all(text(b"deny") in payload and len(payload) + 7 <= 256 for *_, payload in acks[100:])
    assert farewell[0] == AGENT_DISCONNECT


def test_a_bad_message_gets_no_verdict_and_the_connection_lives(lab):
    frames = converse(guard(lab), hello() + notify(1, name=b"other") + frame(77, b"unknown")
                      + notify(2, ip=b"\x08" + text(b"x")) + notify(3) + frame(DISCONNECT, b""))
    assert frames[1:3] == [(ACK, 1, b""), (ACK, 2, b"")]
    assert text(b"allow") in frames[3][2]


@pytest.mark.parametrize("sent, code", [
    (hello(versions=b"1.0"), 8), (hello(size=b"\x03\x10"), 9), (notify(1), 4),
    (b"GET / HTTP/1.1\r\n\r\n", 3), (hello() + frame(NOTIFY, b"\x7fshort"), 4),
    (hello() + frame(NOTIFY, b"", flags=0), 10)], ids=range(6))
def test_a_broken_conversation_ends_with_its_status_code(lab, sent, code):
    kind, _, payload = converse(guard(lab), sent)[-1]
    assert kind == AGENT_DISCONNECT
    assert payload.startswith(text(b"status-code") + bytes([3, code]))
