"""What a long history costs under `--engine`, beside the router smg: delay, CPU, disk and growth."""

import asyncio
import json
import secrets
import statistics
import sys
import time
from collections.abc import Callable
from contextlib import ExitStack, asynccontextmanager
from pathlib import Path
from typing import NamedTuple

import click
import psutil
import uvloop

from benchmarks.figures import show, verdict
from benchmarks.stand_in import MODEL
from benchmarks.streaming import cpu_seconds
from benchmarks.systems import idle_pause, scratch
from tests.support.daemon import Front
from tests.support.programs import free_port
from tests.support.standalone import Server, Smg

SIZE, MESSAGES, SIZES = 400_000, 200, (400_000, 1_000_000, 4_000_000)
KINDS = ("other", "vllm", "llamacpp")
HEAD = b"POST %b HTTP/1.1\r\nHost: 127.0.0.1\r\nContent-Type: application/json\r\nContent-Length: %d\r\n\r\n"
# Quotes, brackets and line breaks are what make source code slow to read as JSON.
LINE = '    if (row := rows[{at}].get("name_{at}")) is not None:\n        found[row] = {{"at": {at}}}\n'
SCHEMA = {"type": "object", "properties": {"path": {"type": "string"}}}
TOOLS = [{"name": f"read_{number}", "description": "Reads a file. " * 20} for number in range(10)]
ARGUMENTS = {"path": "src/rows.py"}


def plain_turn(call, text):
    return [{"role": "assistant", "content": f"Show me {call}."}, {"role": "user", "content": text}]


def chat_turn(call, text):
    function = {"name": "read_0", "arguments": json.dumps(ARGUMENTS)}
    return [
        {"role": "assistant", "tool_calls": [{"id": call, "type": "function", "function": function}]},
        {"role": "tool", "tool_call_id": call, "content": text},
    ]


def message_turn(call, text):
    use = {"type": "tool_use", "id": call, "name": "read_0", "input": ARGUMENTS}
    return [
        {"role": "assistant", "content": [use]},
        {"role": "user", "content": [{"type": "tool_result", "tool_use_id": call, "content": text}]},
    ]


def response_turn(call, text):
    return [
        {"type": "function_call", "call_id": call, "name": "read_0", "arguments": json.dumps(ARGUMENTS)},
        {"type": "function_call_output", "call_id": call, "output": text},
    ]


class Api(NamedTuple):
    path: str
    history: str  # the field that holds it
    turn: Callable  # gives two messages: the model asks for a file, and gets it
    fields: dict


APIS = {
    "chat": Api(
        "/v1/chat/completions",
        "messages",
        chat_turn,
        {
            "max_tokens": 1,
            "tools": [{"type": "function", "function": one | {"parameters": SCHEMA}} for one in TOOLS],
        },
    ),
    "messages": Api(
        "/v1/messages",
        "messages",
        message_turn,
        {"max_tokens": 1, "tools": [one | {"input_schema": SCHEMA} for one in TOOLS]},
    ),
    "responses": Api(
        "/v1/responses",
        "input",
        response_turn,
        {
            "max_output_tokens": 1,
            "store": False,
            "tools": [one | {"type": "function", "parameters": SCHEMA} for one in TOOLS],
        },
    ),
    "chat-without-tools": Api("/v1/chat/completions", "messages", plain_turn, {"max_tokens": 1}),
}


class PromptReader(Server):
    def __init__(self, folder, kind):
        port = free_port()
        super().__init__(folder, port, [sys.executable, "-m", "benchmarks.prompt_reader", str(port), kind])


def histories(api, size, count):
    """One session's calls, as HTTP requests. Each has the messages of the one before, and two more."""
    each = 2 * SIZE // MESSAGES
    room = each - len(json.dumps(api.turn(secrets.token_hex(8), "")))
    code = "".join(LINE.format(at=at) for at in range(each // 50))
    text = code[: room * len(code) // len(json.dumps(code)) - 40]
    messages = [{"role": "user", "content": f"Mend the bug {secrets.token_hex(8)}."}]
    for at in range(size // each):
        messages += api.turn(secrets.token_hex(8), f"{at} {'→' * (at % 2)} {text}")
    for _ in range(count):
        messages += api.turn(secrets.token_hex(8), "It is empty.")
        body = json.dumps({"model": MODEL, "stream": True, **api.fields, api.history: messages}).encode()
        yield HEAD % (api.path.encode(), len(body)) + body


@asynccontextmanager
async def connection(url):
    """Yields `ask(body)`, which reads the whole answer and gives the seconds to its first token."""
    reader, writer = await asyncio.open_connection("127.0.0.1", int(url.rpartition(":")[2]))

    async def ask(body):
        asked_at = time.perf_counter()
        writer.write(body)
        status = await reader.readline()
        assert status.split()[1] == b"200", status + await reader.read(1000)
        await reader.readuntil(b'" w"')
        seconds = time.perf_counter() - asked_at
        await reader.readuntil(b"\r\n0\r\n\r\n")
        return seconds

    try:
        yield ask
    finally:
        writer.close()


async def first_tokens(urls, bodies):
    """Each system's median. They take turns request by request, since the machine's speed drifts."""
    seconds = {name: [] for name in urls}
    for body in bodies:
        for name, url in urls.items():
            async with connection(url) as ask:
                await asyncio.sleep(idle_pause() / 4)
                seconds[name].append(await ask(body))
    return {name: statistics.median(values) for name, values in seconds.items()}


async def cpu_for_each(server, bodies):
    async with connection(server.url) as ask:
        before = cpu_seconds(server)
        for body in bodies:
            await ask(body)
        return (cpu_seconds(server) - before) / len(bodies)


def on_disk(folder):
    return sum(file.stat().st_size for file in Path(folder).rglob("*.db*"))


def peak_memory(server):
    """The most that it has held. Linux only."""
    status = Path(f"/proc/{server.process.pid}/status").read_text()
    return int(status.partition("VmHWM:")[2].split()[0]) * 1024


def start(stack, kind):
    folder = stack.enter_context(scratch())
    engine = stack.enter_context(PromptReader(folder, kind))
    ours = stack.enter_context(Front(folder, "--engine", engine.url))
    ours.wait_for_agents(1)
    return engine, {"ours": ours, "smg": stack.enter_context(Smg(folder, [engine]))}


def compare(kind, api, runs, requests):
    with ExitStack() as stack:
        engine, systems = start(stack, kind)
        urls = {name: system.url for name, system in systems.items()} | {"engine": engine.url}
        sent, delays, spent = 0, [], []
        for _ in range(runs):
            bodies = list(histories(api, SIZE, requests))
            delays.append(uvloop.run(first_tokens(urls, bodies)))
            spent.append({name: uvloop.run(cpu_for_each(one, 3 * bodies)) for name, one in systems.items()})
            sent += 4 * sum(map(len, bodies))
        systems["ours"].stop()  # which empties SQLite's log, whose 4 MB don't grow with the traffic
        share = on_disk(systems["ours"].folder) / sent
    added = [{name: run[name] - run["engine"] for name in systems} for run in delays]
    for figure, rounds in {"added delay to the first token": added, "CPU for a request": spent}.items():
        ours, smg = (show(f"{name}: {figure}", [run[name] for run in rounds], "ms", 1e3) for name in systems)
        verdict(f"{figure} within 3× smg", f"{ours / smg:.2f}×", ours <= 3 * smg)
    verdict("under a tenth of the prompts' size on disk", f"{share:.2%}", share < 0.1)


def growth(kind, api, requests):
    """Each size has new processes, so that the peak of their memory is its own."""
    cost = {}
    for size in SIZES:
        bodies = list(histories(api, size, max(3, requests * SIZE // size)))
        with ExitStack() as stack:
            engine, systems = start(stack, kind)
            uvloop.run(cpu_for_each(systems["ours"], list(histories(api, 10_000, 3))))
            idle = {name: psutil.Process(one.process.pid).memory_info().rss for name, one in systems.items()}
            for name, one in systems.items():
                delay = uvloop.run(first_tokens({name: one.url, "engine": engine.url}, bodies))
                cpu = uvloop.run(cpu_for_each(one, 3 * bodies))
                figures = delay[name] - delay["engine"], cpu, peak_memory(one) - idle[name]
                cost[name, size] = [figure / size for figure in figures]
                print(
                    f"  {name} at {size / 1e6:g} MB: {figures[0] * 1e3:.1f} ms later, "
                    f"{cpu * 1e3:.1f} ms of CPU, {figures[2] / 1e6:.1f} MB more memory"
                )
    for figure, small, large in zip(
        ("delay", "CPU", "memory"), cost["ours", SIZES[0]], cost["ours", SIZES[-1]], strict=True
    ):
        verdict(f"{figure} for a byte, at 4 MB over 400 kB", f"{large / small:.2f}×", large <= small)


@click.command(help=__doc__)
@click.option("--runs", default=3)
@click.option("--requests", default=40, help="In each run.")
@click.option("--kind", "kinds", multiple=True, default=KINDS, type=click.Choice(KINDS), help="Of engine.")
@click.option("--api", "apis", multiple=True, default=list(APIS), type=click.Choice(list(APIS)))
@click.option("--only", type=click.Choice(["compare", "growth"]))
def main(runs, requests, kinds, apis, only):
    for kind in kinds:
        for name, api in ((name, APIS[name]) for name in apis):
            print(f"  {name}, on an engine of the kind {kind}")
            if only != "growth":
                compare(kind, api, runs, requests)
            if only != "compare":
                growth(kind, api, requests)


if __name__ == "__main__":
    main()
