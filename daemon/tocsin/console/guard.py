"""Access control for the console: its host names, its token and its security headers."""

import hashlib
import hmac

from aiohttp import web
from aiohttp.typedefs import Handler, Middleware

from tocsin.site.web import Web, is_loopback

HEADERS = {
    "Content-Security-Policy": "default-src 'self'; frame-ancestors 'none'; base-uri 'none'",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-cache",
}
# The cookie's life, so that a display on a wall seldom needs the token again.
_YEAR_S = 365 * 86_400


def guard(settings: Web, token: str | None) -> Middleware:
    """Make the middleware that refuses a request with an unknown host name or a wrong token.

    Opening `/` with the token sets a cookie that holds its hash, for the page's later requests.
    """
    cookie = f"tocsin-{settings.listen.port}"  # cookies are shared between a host's ports
    names = {name.lower() for name in settings.hosts}

    def digest(text: str) -> str:
        return hashlib.sha256(text.encode(errors="replace")).hexdigest()

    @web.middleware
    async def check(request: web.Request, handler: Handler) -> web.StreamResponse:
        # The host name is checked against DNS rebinding: any web page could otherwise read the
        # console, by pointing a name of its own at this machine.
        host = _host_name(request.headers.get("Host", ""))
        if (names or not token) and not (is_loopback(host) or host in names):
            raise web.HTTPForbidden(text="This host name is not among the site's web.hosts.\n")
        if token is None:
            return await handler(request)
        scheme, _, bearer = request.headers.get("Authorization", "").partition(" ")
        given = request.query.get("token") or (bearer if scheme.lower() == "bearer" else "")
        proof = digest(given) if given else request.cookies.get(cookie, "")
        if not hmac.compare_digest(proof.encode(errors="replace"), digest(token).encode()):
            text = "This console needs its token: open /?token=…, or send it as a bearer token.\n"
            raise web.HTTPUnauthorized(text=text, headers={"WWW-Authenticate": "Bearer"})
        response = await handler(request)
        if request.path == "/" and given:
            response.set_cookie(cookie, proof, max_age=_YEAR_S, httponly=True, samesite="Lax")
        return response

    return check


def _host_name(header: str) -> str:
    """The name in a Host header, without its port or an IPv6 address's brackets."""
    header = header.lower()
    return header[1:].partition("]")[0] if header.startswith("[") else header.partition(":")[0]
