"""A proxy that hands on an engine's events at a large model's pace, so that a test can come between them."""

import asyncio

import aiohttp
from aiohttp import web

from tests.support.engines import ScriptedEngine


class Slowed(ScriptedEngine):
    def __init__(self, target, pace=0.15):
        super().__init__()
        self.url, self._target, self.pace = self.backend["url"], target, pace

    async def _handle(self, request):
        sent = {"data": await request.read(), "headers": {"Content-Type": request.content_type}}
        async with aiohttp.request(request.method, self._target + request.path_qs, **sent) as reply:
            body = await reply.read()
        if reply.content_type != "text/event-stream":
            return web.Response(body=body, status=reply.status, content_type=reply.content_type)
        response = web.StreamResponse(headers={"Content-Type": reply.content_type})
        await response.prepare(request)
        for event in body.split(b"\n\n")[:-1]:
            await response.write(event + b"\n\n")
            await asyncio.sleep(0 if b"call" in event or b"arguments" in event else self.pace)
        return response
