"""A bare client for streamed chats, and the daemon that they go through."""

import asyncio
import json
import time
from contextlib import asynccontextmanager

import psutil

from benchmarks.stand_in import MODEL

_REQUEST = (
    b"POST /v1/chat/completions HTTP/1.1\r\nHost: 127.0.0.1\r\nContent-Type: application/json\r\n"
    b"Content-Length: %d\r\n\r\n%b"
)
_END = b"\r\n0\r\n\r\n"


class Reader(asyncio.Protocol):
    """Counts a stream's tokens, and notes when they came. It parses nothing, to leave the cores to others."""

    def connection_made(self, transport):
        self.transport = transport

    def ask(self, text, tokens, **more):
        """Returns a future for the answer's end."""
        asked = {"model": MODEL, "messages": [{"role": "user", "content": text}], "max_tokens": tokens}
        body = json.dumps(asked | {"stream": True} | more).encode()
        self.tokens, self.arrivals, self._tail = 0, [], b""
        self._ended = asyncio.get_running_loop().create_future()
        self.asked_at = time.perf_counter()
        self.transport.write(_REQUEST % (len(body), body))
        return self._ended

    def data_received(self, data):
        if tokens := (self._tail[-1:] + data).count(b" w"):
            self.tokens += tokens
            self.arrivals.append(time.perf_counter())
        self._tail = (self._tail + data[-len(_END) :])[-len(_END) :]
        if data.startswith(b"HTTP/1.1") and data[9:12] != b"200":
            self._ended.set_exception(RuntimeError(data.decode()))
        elif self._tail == _END and not self._ended.done():
            self._ended.set_result(None)


@asynccontextmanager
async def readers(url, count):
    loop, port = asyncio.get_running_loop(), int(url.rpartition(":")[2])
    made = [(await loop.create_connection(Reader, "127.0.0.1", port))[1] for _ in range(count)]
    try:
        yield made
    finally:
        for reader in made:
            reader.transport.close()


def daemon_config(streams, broker=None, **network):
    """As `--engine` sets a daemon up."""
    network = {"capacity": streams, "parallel": streams, "default_user": {}, **network}
    config = {"slot": "100ms", "capacity": streams, "policy": "priced", "networks": {MODEL: network}}
    return config | ({"mqtt": {"url": broker.url}} if broker else {})


def cpu_seconds(*servers):
    """With their child processes."""
    parents = [psutil.Process(server.process.pid) for server in servers]
    return sum(sum(one.cpu_times()[:2]) for parent in parents for one in (parent, *parent.children(True)))
