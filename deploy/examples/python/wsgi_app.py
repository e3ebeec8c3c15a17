"""Penstock as WSGI middleware, around a small application."""

# Older redis-py has no type hints.
# mypy: disable-error-code="import"
import contextlib
import os
import time
from collections.abc import Callable, Iterable, Iterator
from typing import Any
from urllib.parse import quote
from wsgiref.simple_server import make_server

import redis
from redis.backoff import NoBackoff
from redis.retry import Retry

Environ = dict[str, Any]
Headers = list[tuple[str, str]]
StartResponse = Callable[..., Any]
Application = Callable[[Environ, StartResponse], Iterable[bytes]]

NAMES = {
    "ip": "REMOTE_ADDR", "xff": "HTTP_X_FORWARDED_FOR", "method": "REQUEST_METHOD",
    "host": "HTTP_HOST", "ua": "HTTP_USER_AGENT", "referer": "HTTP_REFERER",
}

node: Any = redis.Redis(
    unix_socket_path=os.environ.get("PENSTOCK_SOCKET", "/run/penstock/penstock.sock"),
    socket_timeout=0.25,
    max_connections=2000,  # past redis-py 8's default of 100, calls fail and so go uncounted
    retry=Retry(NoBackoff(), 0),  # never charge a request twice
)


def call(*words: object) -> Any:
    """The node's reply, or None if there is none: the site then goes on without it."""
    try:
        return node.execute_command(*words)
    except (redis.RedisError, OSError):
        return None


def values_of(environ: Environ) -> list[object]:
    # WSGI has decoded the path, and the node wants it as it was sent.
    path = environ.get("SCRIPT_NAME", "") + environ.get("PATH_INFO", "")
    values: list[object] = ["path", quote(path, safe="/:@!$&'()*+,;=", encoding="latin-1")]
    for name, key in NAMES.items():
        if environ.get(key):
            values += [name, environ[key].encode("latin-1")]
    return values


def guarded(inner: Application) -> Application:
    def outer(environ: Environ, start_response: StartResponse) -> Iterator[bytes]:
        values = values_of(environ)
        reply = call("CHECK", *values)
        verdict, refusal, wait_ms, *_, slot, _, pairs, body = (
            reply[:12] if reply else (b"allow", 200, 0, 0, 0, [], b""))
        words = [word.decode("latin-1") for word in pairs]
        headers = list(zip(words[::2], words[1::2]))
        if verdict != b"allow":
            start_response(f"{refusal} Refused", headers)
            yield body
            return

        status = "500"

        def start(line: str, own_headers: Headers, *error: object) -> Any:
            nonlocal status
            status = line[:3]
            return start_response(line, own_headers + headers, *error)

        def report() -> None:
            call("REPORT", *values, "status", status)

        with contextlib.ExitStack() as afterwards:
            if reply:
                afterwards.callback(report)
            if slot:
                afterwards.callback(call, "RELEASE", slot)
            time.sleep(wait_ms / 1000)
            chunks = inner(environ, start)
            afterwards.callback(getattr(chunks, "close", lambda: None))
            for chunk in chunks:
                yield chunk

    return outer


def hello(environ: Environ, start_response: StartResponse) -> Iterable[bytes]:
    is_known = environ.get("HTTP_AUTHORIZATION") == "Bearer demo"
    start_response("200 OK" if is_known else "401 Unauthorized", [("Content-Type", "text/plain")])
    return [b"Hello\n" if is_known else b"Who are you?\n"]


# Outside authentication, so that guessing passwords is limited too.
application = guarded(hello)

if __name__ == "__main__":
    make_server("127.0.0.1", int(os.environ.get("PORT", 8080)), application).serve_forever()
