"""Serving the explorer, to this machine alone unless told otherwise."""

import contextlib
import functools
import ipaddress
import socket
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

import uvicorn
from shiny import App
from starlette.responses import PlainTextResponse

from kermack.errors import KermackError, warn
from kermack.model.model import Model
from kermack.views.explorer.page import layout
from kermack.views.explorer.request import Change, Draft
from kermack.views.explorer.session import Site, serve_page
from kermack.views.explorer.worker import Worker

USUAL_PORT = 8470
_POLICY = b"default-src 'self' 'unsafe-inline' data:; frame-ancestors 'none'"


def _is_loopback(host: str | None) -> bool:
    try:
        return ipaddress.ip_address(host or "").is_loopback
    except ValueError:
        return host == "localhost"


def guarded(app: Any, *, private: bool) -> Callable[..., Any]:
    """Pages of other sites can reach loopback through the browser, so they are turned away by name."""

    async def guard(scope: Any, receive: Any, send: Any) -> None:
        async def send_with_policy(message: Any) -> None:
            if message["type"] == "http.response.start":
                message["headers"] = [*message["headers"], (b"content-security-policy", _POLICY)]
            await send(message)

        headers = {name.decode(): value.decode("latin-1") for name, value in scope["headers"]}
        host, origin = headers.get("host", ""), headers.get("origin")
        try:
            welcome = (not private or _is_loopback(urlsplit(f"//{host}").hostname)) and (
                origin is None or urlsplit(origin).netloc == host
            )
        except ValueError:
            welcome = False
        if welcome:
            await app(scope, receive, send_with_policy)
        elif scope["type"] == "websocket":
            await send({"type": "websocket.close"})
        else:
            await PlainTextResponse("The explorer answers only its own page.", 403)(scope, receive, send)

    return guard


def _listener(host: str, port: int | None) -> socket.socket:
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    if port is None:
        with contextlib.suppress(OSError):
            return socket.create_server((host, USUAL_PORT), family=family)
    try:
        return socket.create_server((host, port or 0), family=family)
    except (OSError, TypeError) as error:
        raise KermackError(f"cannot listen on {host}, port {port or USUAL_PORT}: {error}") from None


def draft_of(model: Model) -> Draft:
    plain = Draft(model.text, model.structure.source.folder, None)
    written = plain.written().values if model.overrides else {}
    changes = (Change(name, value, written.get(name, value)) for name, value in model.overrides.items())
    return Draft(plain.text, plain.folder, None, tuple(changes))


def serve(
    drafts: Mapping[str, Draft],
    chosen: str,
    *,
    host: str,
    port: int | None,
    limit: float,
    announce: Callable[[str], None],
) -> None:
    """Run until Ctrl-C. `announce` is given the address, and `limit` is the seconds that a task may take."""
    with _listener(host, port) as listener:
        address, port = listener.getsockname()[:2]
        site = Site(drafts, Path.cwd().resolve(), Worker(limit), Worker(limit), Worker(4 * limit))
        if not _is_loopback(address):
            warn(
                f"the explorer listens on {host}, and has no password. Anyone who can reach it can run "
                "models on "
                f"this machine, and read tables under {site.home}."
            )
        page = layout(drafts, chosen)
        app = App(page, functools.partial(serve_page, site), static_assets=Path(__file__).parent / "static")
        config = uvicorn.Config(
            guarded(app, private=_is_loopback(address)),
            lifespan="off",
            log_level="warning",
            timeout_graceful_shutdown=1,
        )
        try:
            site.curves.start()
            site.findings.start()
            announce(f"http://{f'[{host}]' if ':' in host else host}:{port}")
            with contextlib.suppress(KeyboardInterrupt):
                _Server(config, site).run([listener])
        finally:
            site.stop()


class _Server(uvicorn.Server):
    def __init__(self, config: uvicorn.Config, site: Site) -> None:
        super().__init__(config)
        self._site = site

    async def shutdown(self, sockets: list[socket.socket] | None = None) -> None:
        """The loop would wait for a thread that waits for a worker."""
        await super().shutdown(sockets)
        self._site.stop()
