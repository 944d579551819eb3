"""Lets the pages of `http.cors_origins` call the API from a browser, and desktop apps the model routes."""

from aiohttp import web

from dispatcher.api.port import DAEMON
from dispatcher.config.daemon import Config
from dispatcher.model_apis.routes import ROUTES

# Programs on the user's own computer have these, and no page on the web can. Ollama allows the same.
_DESKTOP_APPS = ("app://", "file://", "tauri://", "vscode-file://", "vscode-webview://")


def allows(request: web.Request, config: Config) -> bool:
    if not (origin := request.headers.get("Origin", "").lower()) or not origin.isascii():
        return False
    allowed = config.http.cors_origins
    return (
        origin in allowed
        or "*" in allowed
        or (origin.startswith(_DESKTOP_APPS) and _is_model_route(request.path))
    )


def _is_model_route(path: str) -> bool:
    return (
        path in ROUTES
        or f"/v1{path}" in ROUTES
        or path.removeprefix("/v1").startswith(("/models", "/health"))
    )


def preflight(request: web.Request) -> web.Response:
    """A browser sends no key with this question."""
    asked = request.headers.get("Access-Control-Request-Headers", "")
    headers = {
        "Access-Control-Allow-Methods": "GET, POST, PUT, PATCH, DELETE",
        "Access-Control-Allow-Headers": asked if asked.isascii() else "",
        "Access-Control-Max-Age": "600",
    }
    return web.Response(status=204, headers=headers)


async def add_headers(request: web.Request, response: web.StreamResponse) -> None:
    config = request.app[DAEMON].config
    if config.http.cors_origins or "Origin" in request.headers:
        response.headers.add("Vary", "Origin")
    if allows(request, config):
        response.headers["Access-Control-Allow-Origin"] = request.headers["Origin"]
        response.headers["Access-Control-Expose-Headers"] = (
            "X-Request-Id, X-Should-Retry, Retry-After, Location"
        )
