"""The status page. Its files hold no data, so they need no key; the page itself calls the API."""

from importlib import resources
from pathlib import PurePath

from aiohttp import web

__all__ = ["routes"]

routes = web.RouteTableDef()

_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript"}
_FILES = {
    file.name: file.read_bytes()
    for file in resources.files(__name__).iterdir()
    if PurePath(file.name).suffix in _TYPES
}
_INDEX = _FILES.pop("index.html")
_POLICY = (
    "default-src 'none'",
    "script-src 'self'",
    "style-src 'self'",
    "connect-src 'self'",
    "img-src data:",
    "base-uri 'none'",
    "form-action 'none'",
    "frame-ancestors 'none'",
    "require-trusted-types-for 'script'",  # the browser refuses to parse any string as HTML
)
_HEADERS = {
    "Content-Security-Policy": "; ".join(_POLICY),
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-cache",
}


@routes.get("/")
async def _index(request: web.Request) -> web.Response:
    return _file(_INDEX, ".html")


@routes.get("/page/{file}")
async def _asset(request: web.Request) -> web.Response:
    name = request.match_info["file"]
    if name not in _FILES:
        raise web.HTTPNotFound
    return _file(_FILES[name], PurePath(name).suffix)


def _file(body: bytes, suffix: str) -> web.Response:
    return web.Response(body=body, content_type=_TYPES[suffix], charset="utf-8", headers=_HEADERS)
