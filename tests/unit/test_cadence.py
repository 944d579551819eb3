"""An agent's streams wake together, unless that would hold up the event loop."""

import asyncio
from types import SimpleNamespace

from dispatcher.agent import cadence

STREAMS, ROUNDS = 500, 4


async def passes_of_the_loop(monkeypatch, seconds_a_turn):
    """Gives the streams that had a turn in each pass. The clock moves only by their work."""
    loop, turns, passes = asyncio.get_running_loop(), [], []
    monkeypatch.setattr(cadence, "now", lambda: len(turns) * seconds_a_turn)
    state = SimpleNamespace(jobs=range(STREAMS), next_output=0.0)
    waker = cadence.Cadence(state, lambda: loop.call_soon(waker.stepped))

    async def stream(number):
        for _ in range(ROUNDS):
            await waker.next_report()
            turns.append(number)

    streams = asyncio.gather(*map(stream, range(STREAMS)))
    async with asyncio.timeout(30):
        while not streams.done():
            before = len(turns)
            await asyncio.sleep(0)
            passes.append(turns[before:])
    return [one for one in passes if one]


async def test_streams_that_are_quickly_handled_wake_together(monkeypatch):
    passes = await passes_of_the_loop(monkeypatch, 0.0001)
    assert passes[1 - ROUNDS :] == [list(range(STREAMS))] * (ROUNDS - 1)


async def test_under_overload_no_pass_is_long_and_every_stream_has_its_turn(monkeypatch):
    passes = await passes_of_the_loop(monkeypatch, 0.005)
    assert max(map(len, passes)) * 0.005 <= 0.2
    assert [number for one in passes for number in one] == list(range(STREAMS)) * ROUNDS
