"""After a restart, requests that still reach the old process go on to the new one."""

import aiohttp
from aiohttp import web
from multidict import CIMultiDict, CIMultiDictProxy
from yarl import URL

from dispatcher.api.bodies import BODY
from dispatcher.config.reach import is_loopback
from dispatcher.core.jobs.refusal import Refused

_OF_ONE_HOP = ("Connection", "Keep-Alive", "Transfer-Encoding", "Upgrade", "Expect", "TE")


async def forward(request: web.Request, url: str) -> web.StreamResponse:
    """The client's connection then ends, so that its next one is to the new process."""
    if request.headers.get("Upgrade", "").lower() == "websocket":
        raise Refused("unavailable", "the daemon is restarting; connect again", retry_after=0.0)
    headers = _end_to_end(request.headers)
    if not is_loopback(request.remote or ""):
        headers.add("X-Forwarded-For", request.remote or "unknown")  # or it would pass for a local caller
    if BODY in request:  # its handler had begun, and has unpacked it
        headers.popall("Content-Encoding", None)
        headers.popall("Content-Length", None)
    try:
        return await _exchange(request, url, headers)
    except aiohttp.ClientError:
        raise Refused("unavailable", "the daemon has stopped", retry_after=1.0) from None


async def _exchange(request: web.Request, url: str, headers: CIMultiDict[str]) -> web.StreamResponse:
    async with (
        aiohttp.ClientSession(
            timeout=aiohttp.ClientTimeout(),
            auto_decompress=False,
            skip_auto_headers=("Accept", "Accept-Encoding", "Content-Type", "User-Agent"),
        ) as session,
        session.request(
            request.method,
            URL(url + request.rel_url.raw_path_qs, encoded=True),
            headers=headers,
            data=request.get(BODY, request.content if request.body_exists else None),
            allow_redirects=False,
            ssl=False,  # the socket is the very one that this process handed over
        ) as answer,
    ):
        response = web.StreamResponse(status=answer.status, headers=_end_to_end(answer.headers))
        response.force_close()
        await response.prepare(request)
        try:
            async for data in answer.content.iter_any():
                await response.write(data)
        except aiohttp.ClientError:
            if request.transport is not None:  # a body that broke off must not look whole
                request.transport.close()
        return response


def _end_to_end(headers: CIMultiDictProxy[str]) -> CIMultiDict[str]:
    kept = headers.copy()
    for name in _OF_ONE_HOP:
        kept.popall(name, None)
    return kept
