"""Serves the OpenAPI document. It is kept in `openapi.yaml`, and tests hold it to the routes."""

import asyncio
import functools
from importlib import metadata, resources

import msgspec
import yaml
from aiohttp import web

routes = web.RouteTableDef()


@routes.get("/openapi.json")
async def _document(request: web.Request) -> web.Response:
    # Parsing the YAML takes about as long as a slot, so it stays off the loop.
    return web.Response(body=await asyncio.to_thread(_encoded), content_type="application/json")


@functools.cache
def _encoded() -> bytes:
    document = yaml.safe_load((resources.files(__package__) / "openapi.yaml").read_bytes())
    document["info"]["version"] = metadata.version("age-dispatcher")
    return msgspec.json.encode(document)
