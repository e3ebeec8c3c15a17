"""Penstock as ASGI middleware, around a small application."""

# Older redis-py has no type hints.
# mypy: disable-error-code="import"
import asyncio
import os
from collections.abc import Awaitable, Callable
from typing import Any
from urllib.parse import quote

import redis.asyncio
from redis.asyncio.retry import Retry
from redis.backoff import NoBackoff

Message = dict[str, Any]
Receive = Callable[[], Awaitable[Message]]
Send = Callable[[Message], Awaitable[None]]
Application = Callable[[Message, Receive, Send], Awaitable[None]]

NAMES = {b"x-forwarded-for": "xff", b"host": "host", b"user-agent": "ua", b"referer": "referer"}

node: Any = redis.asyncio.Redis(
    unix_socket_path=os.environ.get("PENSTOCK_SOCKET", "/run/penstock/penstock.sock"),
    socket_timeout=0.25,
    max_connections=2000,  # past redis-py 8's default of 100, calls fail and so go uncounted
    retry=Retry(NoBackoff(), 0),  # never charge a request twice
)


async def call(*words: object) -> Any:
    """The node's reply, or None if there is none: the site then goes on without it."""
    try:
        # Older redis-py hands a cancelled command's reply to the next one.
        return await asyncio.shield(node.execute_command(*words))
    except (redis.RedisError, OSError):
        return None


def values_of(scope: Message) -> list[object]:
    values = ["method", scope["method"], "path", scope.get("raw_path") or quote(scope["path"])]
    if scope.get("client"):
        values += ["ip", scope["client"][0]]
    headers = [(NAMES[name], value) for name, value in scope["headers"] if name in NAMES]
    # A request with more values than the node takes would get an error, and so pass uncounted.
    for pair in dict(headers).items():
        if pair[0] != "xff":
            values += pair
    if hops := [value for name, value in headers if name == "xff"]:
        values += ["xff", b",".join(hops)]
    return values


def guarded(inner: Application) -> Application:
    async def outer(scope: Message, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await inner(scope, receive, send)
        # A TCP peer that has hung up has no address, and its X-Forwarded-For would be believed.
        _, own_port = scope.get("server") or (None, None)
        if own_port and not scope.get("client"):
            return None
        values = values_of(scope)
        if not (reply := await call("CHECK", *values)):
            return await inner(scope, receive, send)
        verdict, refusal, wait_ms, *_, slot, _, pairs, body = reply[:12]
        headers = [(name.lower(), value) for name, value in zip(pairs[::2], pairs[1::2])]
        if verdict != b"allow":
            await send({"type": "http.response.start", "status": refusal, "headers": headers})
            return await send({"type": "http.response.body", "body": body})

        status = 500

        async def send_with_headers(message: Message) -> None:
            nonlocal status
            if message["type"] == "http.response.start":
                status = message["status"]
                message = {**message, "headers": [*message.get("headers", []), *headers]}
            await send(message)

        try:
            await asyncio.sleep(wait_ms / 1000)
            await inner(scope, receive, send_with_headers)
        finally:
            if slot:
                await call("RELEASE", slot)
            await call("REPORT", *values, "status", status)

    return outer


async def hello(scope: Message, receive: Receive, send: Send) -> None:
    if scope["type"] == "http":
        is_known = (b"authorization", b"Bearer demo") in scope["headers"]
        body = b"Hello\n" if is_known else b"Who are you?\n"
        await send({"type": "http.response.start", "status": 200 if is_known else 401})
        await send({"type": "http.response.body", "body": body})


# Outside authentication, so that guessing passwords is limited too.
application = guarded(hello)

if __name__ == "__main__":
    import uvicorn

    uvicorn.run(application, port=int(os.environ.get("PORT", 8080)), proxy_headers=False)
