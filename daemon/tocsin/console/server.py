"""The console's web server. It has a thread and an event loop of its own.

The page asks for each update when it has drawn the last, so a slow browser only gets fewer.
"""

import asyncio
import contextlib
import socket
import threading
from importlib import resources
from pathlib import Path
from urllib.parse import quote

from aiohttp import web
from prometheus_client import CONTENT_TYPE_LATEST

from tocsin.console import looking_back, metrics, past, views
from tocsin.console.control import Submit, control_routes
from tocsin.console.guard import HEADERS, guard
from tocsin.console.signal_page import POLICY, signal_page
from tocsin.console.status import LatestStatus
from tocsin.errors import TocsinError
from tocsin.events import Alarm
from tocsin.reports.walk_test import report_path
from tocsin.site.values import Address
from tocsin.site.web import Web
from tocsin_drivers.errors import InputError
from tocsin_drivers.logs import log

_TYPES = {
    ".html": "text/html",
    ".css": "text/css",
    ".js": "text/javascript",
    ".svg": "image/svg+xml",
}
_VIEWS = {
    "plan": views.plan,
    "now": views.now,
    "alarms": views.alarms,
    "activity": views.activity,
    "incidents": views.incidents,
    "log": views.log,
}
# These read the disk, so they take turns on a thread, and the states never wait for them.
_READERS = {
    "past": past.records,
    "picture": looking_back.picture,
    "explain": looking_back.explanation,
}


class Console:
    """Serves the page, its JSON, `/metrics` and `/healthz` from when it is made until `close`."""

    def __init__(self, status: LatestStatus, settings: Web, submit: Submit | None = None) -> None:
        """Start serving. Raises `OSError` if the address cannot be listened on."""
        self.settings, self.token, self._status = settings, settings.read_token(), status
        self.control_token = settings.read_control_token() if submit else None
        self._submit, self._drawing = submit, asyncio.Lock()
        self._reading = asyncio.Lock()
        family, _, _, _, address = socket.getaddrinfo(*settings.listen, type=socket.SOCK_STREAM)[0]
        listener = socket.create_server(address[:2], family=family)
        self.url = f"http://{Address(settings.listen.host, listener.getsockname()[1])}/"
        self._loop, self._stop = asyncio.new_event_loop(), asyncio.Event()
        self._thread = threading.Thread(
            target=self._run, args=[listener], name="console", daemon=True
        )
        self._thread.start()
        log.info("the console is up", url=self.url)

    def close(self) -> None:
        """Stop serving. It waits only briefly, so that a slow browser cannot delay a shutdown."""
        self._loop.call_soon_threadsafe(self._stop.set)
        self._thread.join(0.5)

    def _run(self, listener: socket.socket) -> None:
        async def serve() -> None:
            runner = web.AppRunner(self._application(), access_log=None, shutdown_timeout=0.1)
            await runner.setup()
            await web.SockSite(runner, listener).start()
            await self._stop.wait()
            await runner.cleanup()

        with contextlib.closing(self._loop), listener:
            self._loop.run_until_complete(serve())

    async def _read(self, request: web.Request) -> web.Response:
        read = _READERS[request.match_info["reader"]]
        try:
            async with self._reading:
                return web.json_response(await asyncio.to_thread(read, self._status, request.query))
        except (TocsinError, InputError) as error:
            raise web.HTTPUnprocessableEntity(text=f"{error}\n") from None
        except (LookupError, ValueError, OverflowError):
            raise web.HTTPNotFound from None

    async def _walk_report(self, request: web.Request) -> web.StreamResponse:
        if not (walk := self._status.operator_log.walked.get(request.match_info["detector"])):
            raise web.HTTPNotFound(text="This detector has had no walk test.\n")
        path = report_path(self._status.site.state_dir, walk)
        return web.FileResponse(path, headers={"Content-Security-Policy": POLICY})

    async def _captured(self, request: web.Request) -> tuple[Alarm, Path]:
        """A request names the alarm, so it can reach no other file than its capture."""
        alarm = await asyncio.to_thread(past.alarm, self._status, request.match_info["id"])
        if not (alarm and alarm.capture and (path := Path(alarm.capture)).is_file()):
            raise web.HTTPNotFound(text="This capture is gone, or has not been written.\n")
        return alarm, path

    async def _capture(self, request: web.Request) -> web.StreamResponse:
        _, path = await self._captured(request)
        disposition = f"attachment; filename*=UTF-8''{quote(path.name)}"
        return web.FileResponse(path, headers={"Content-Disposition": disposition})

    async def _signal(self, request: web.Request) -> web.Response:
        alarm, _ = await self._captured(request)
        try:
            async with self._drawing:  # one at a time, and the others wait
                page = await signal_page(self._status.site, alarm)
        except TocsinError as error:
            raise web.HTTPNotFound(text=f"This signal cannot be shown: {error}\n") from None
        headers = {"Content-Security-Policy": POLICY}
        return web.Response(body=page, content_type="text/html", charset="utf-8", headers=headers)

    def _application(self) -> web.Application:
        status = self._status
        files = {
            each.name: each.read_bytes()
            for each in (resources.files(__package__) / "static").iterdir()
        }

        async def static(request: web.Request) -> web.Response:
            if (name := request.match_info.get("name", "index.html")) not in files:
                raise web.HTTPNotFound
            return web.Response(
                body=files[name], content_type=_TYPES[Path(name).suffix], charset="utf-8"
            )

        async def view(request: web.Request) -> web.Response:
            make = _VIEWS[request.match_info["view"]]
            return web.json_response(make(status))

        async def plot_rows(request: web.Request) -> web.Response:
            try:
                return web.json_response(views.plot_rows(status, request.query))
            except (LookupError, ValueError, OverflowError):
                raise web.HTTPNotFound from None

        async def scrape(request: web.Request) -> web.Response:
            return web.Response(
                body=metrics.render(status), headers={"Content-Type": CONTENT_TYPE_LATEST}
            )

        async def healthz(request: web.Request) -> web.Response:
            problems = status.problems()
            return web.Response(
                text="\n".join(problems or ["ok"]) + "\n", status=503 if problems else 200
            )

        async def secure(request: web.Request, response: web.StreamResponse) -> None:
            for name, value in HEADERS.items():
                response.headers.setdefault(name, value)

        application = web.Application(middlewares=[guard(self.settings, self.token)])
        application.on_response_prepare.append(secure)
        routes = {
            "/": static,
            "/static/{name}": static,
            f"/api/{{view:{'|'.join(_VIEWS)}}}": view,
            f"/api/{{reader:{'|'.join(_READERS)}}}": self._read,
            "/walk-tests/{detector}": self._walk_report,
            "/api/strip": plot_rows,
            "/captures/{id}": self._capture,
            "/signals/{id}": self._signal,
            "/metrics": scrape,
            "/healthz": healthz,
        }
        application.add_routes(web.get(path, handler) for path, handler in routes.items())
        if self._submit:
            routes_in = control_routes(self.settings, self.control_token, self._submit, status)
            application.add_routes(routes_in)
        return application
