"""The console's door for commands. It exists only where the site sets a control token."""

import asyncio
import hmac
from collections.abc import Callable
from concurrent.futures import Future
from urllib.parse import unquote

from aiohttp import web

from tocsin.errors import UsageError
from tocsin.events import Payload
from tocsin.operation.commands import read_object
from tocsin.site.web import Web

Submit = Callable[[dict[str, object]], Future[Payload]]  # any thread may call it

# The token is never in a cookie, which a browser would add to another page's request. And no page
# of another origin can set a header of ours without a permission that is never given.
_HEADER = "X-Tocsin-Control"


def control_routes(settings: Web, token: str, submit: Submit) -> list[web.RouteDef]:
    """`/api/unlock` only tries the token, so that the page can say at once if it is wrong."""
    names = {name.lower() for name in settings.hosts}

    def refusal(request: web.Request) -> web.Response | None:
        origin = request.headers.get("Origin", f"//{request.host}").lower().partition("//")[2]
        # A proxy may have put its own name in the Host header.
        if origin != request.host.lower() and origin.partition(":")[0] not in names:
            return _refuse("a page of another origin can give no commands", 403)
        given = unquote(request.headers.get(_HEADER, "")).encode(errors="replace")
        if not hmac.compare_digest(given, token.encode()):
            return _refuse("that is not the control token", 403)
        return None

    async def unlock(request: web.Request) -> web.Response:
        refused = refusal(request)
        return web.json_response({"ok": True, "text": ""}) if refused is None else refused

    async def command(request: web.Request) -> web.Response:
        if (refused := refusal(request)) is not None:
            return refused
        try:
            fields = read_object(await request.read())
        except UsageError as error:
            return _refuse(str(error), 400)
        # A browser that goes away must not leave its command half done.
        return web.json_response(await asyncio.shield(asyncio.wrap_future(submit(fields))))

    return [web.post("/api/unlock", unlock), web.post("/api/command", command)]


def _refuse(text: str, status: int) -> web.Response:
    return web.json_response({"ok": False, "text": text}, status=status)
