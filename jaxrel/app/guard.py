"""Keeps other sites out. Any page in the user's browser can send requests to a loopback port."""

import re
from typing import Any

from starlette.datastructures import Headers
from starlette.responses import PlainTextResponse
from starlette.types import ASGIApp, Receive, Scope, Send

from jaxrel.core.storage import MAX_BYTES

# Any port, since ssh or an editor may forward another one to it. A page on another port has another origin.
_LOOPBACK = re.compile(r"(127\.0\.0\.1|localhost|\[::1\])(:[0-9]{1,5})?")
_POLICY = "default-src 'self' 'unsafe-inline' 'unsafe-eval' data: blob:; frame-ancestors 'none'"


class Guard:
    def __init__(self, app: ASGIApp) -> None:
        self.app = app

    def refusal(self, headers: Headers) -> tuple[str, int] | None:
        hosts = headers.getlist("host")
        length = headers.get("content-length", "0")
        if len(hosts) != 1 or not _LOOPBACK.fullmatch(hosts[0].lower()):
            return "jaxrel answers only to a loopback address", 403
        if any(origin.lower() != f"http://{hosts[0].lower()}" for origin in headers.getlist("origin")):
            return "jaxrel takes no requests from other sites", 403
        if "transfer-encoding" in headers or not length.isdigit() or int(length) > MAX_BYTES + 2**16:
            return f"an upload must state its length, and may have {MAX_BYTES >> 20} MB", 413
        return None

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        refusal = None if scope["type"] == "lifespan" else self.refusal(Headers(scope=scope))

        async def with_policy(message: Any) -> None:
            if message["type"] == "http.response.start":
                message["headers"] = [
                    *message.get("headers", ()),
                    (b"content-security-policy", _POLICY.encode()),
                ]
            await send(message)

        if refusal is None:
            await self.app(scope, receive, with_policy)
        elif scope["type"] == "websocket":
            await send({"type": "websocket.close", "code": 1008})
        else:
            await PlainTextResponse(*refusal)(scope, receive, send)
