"""A bare keep-alive HTTP client, so that the load takes little of the CPU that it shares with the daemon."""

import asyncio
import json
from contextlib import asynccontextmanager

from benchmarks.agents import NETWORK


@asynccontextmanager
async def submitter(port):
    """Yields `submit(user, payload)`, which gives the status and the body."""
    reader, writer = await asyncio.open_connection("127.0.0.1", port)

    async def submit(user, payload=None):
        body = json.dumps({"user": user, "network": NETWORK, "payload": payload}).encode()
        writer.write(
            b"POST /v1/jobs HTTP/1.1\r\nHost: 127.0.0.1\r\nContent-Length: %d\r\n\r\n%s" % (len(body), body)
        )
        head = await reader.readuntil(b"\r\n\r\n")
        length = int(head.partition(b"Content-Length: ")[2].partition(b"\r")[0])
        return int(head[9:12]), await reader.readexactly(length)

    try:
        yield submit
    finally:
        writer.close()
