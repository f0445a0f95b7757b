"""Refusing whatever does not come from the page itself."""

from starlette.datastructures import Headers
from starlette.responses import PlainTextResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

MOST_UPLOAD_BYTES = 20_000_000
_FORM_OVERHEAD_BYTES = 10_000
_ADDED_HEADERS = [
    # Vue compiles its templates in the browser, which needs inline scripts and eval. No other host is allowed.
    (
        b"content-security-policy",
        b"default-src 'self' 'unsafe-inline' 'unsafe-eval' data: blob:; frame-ancestors 'none'",
    ),
    (b"x-content-type-options", b"nosniff"),
]


class Guard:
    """Checks every request and websocket before the application sees it.

    A web site can make a browser call a local port, and can point its own host name at 127.0.0.1.
    """

    def __init__(self, app: ASGIApp, port: int) -> None:
        self.app = app
        self._hosts = [name if port == 80 else f"{name}:{port}" for name in ("127.0.0.1", "localhost")]

    def _refusal(self, scope: Scope) -> tuple[int, str] | None:
        headers = Headers(scope=scope)
        hosts, origins = headers.getlist("host"), headers.getlist("origin")
        if len(hosts) != 1 or hosts[0] not in self._hosts:
            return 403, f"This page answers only at http://{self._hosts[0]}."
        only_reads = scope["type"] == "http" and scope["method"] in ("GET", "HEAD")
        own_origin = origins == [f"http://{hosts[0]}"] or (only_reads and not origins)
        if not own_origin or headers.get("sec-fetch-site", "none") not in ("none", "same-origin"):
            return 403, f"Requests from other sites are refused. Type http://{self._hosts[0]} in the address bar."
        length = headers.get("content-length", "0")
        if "transfer-encoding" in headers or not length.isdecimal():
            return 411, "A request must state its length."
        if int(length) > MOST_UPLOAD_BYTES + _FORM_OVERHEAD_BYTES:
            return 413, f"A file may have {MOST_UPLOAD_BYTES:,} bytes."
        return None

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                message["headers"] = [*message.get("headers", ()), *_ADDED_HEADERS]
            await send(message)

        if scope["type"] == "lifespan" or (refusal := self._refusal(scope)) is None:
            await self.app(scope, receive, send_with_headers)
        elif scope["type"] == "websocket":
            await send({"type": "websocket.close", "code": 1008})
        else:
            await PlainTextResponse(refusal[1], refusal[0])(scope, receive, send)
