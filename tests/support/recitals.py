"""Compares what a real engine answers by itself with what it answers when it is paused, token by token."""

import asyncio
import json
import urllib.request
from dataclasses import dataclass, field

from tests.support.answers import CHAT, MESSAGES, RESPONSES, read_stream, read_whole, turn
from tests.support.engines_driver import Interrupted, payload_for

_FUNCTION = {"name": "read", "arguments": '{"file": "a.py"}'}
_CALL = "call12345"  # some templates insist on nine characters
_CALL_AND_RESULT = {
    CHAT: [
        {"role": "assistant", "tool_calls": [{"id": _CALL, "type": "function", "function": _FUNCTION}]},
        {"role": "tool", "tool_call_id": _CALL, "content": "x = 1"},
    ],
    MESSAGES: [
        {"role": "assistant", "content": [{"type": "tool_use", "id": _CALL, "name": "read", "input": {}}]},
        {"role": "user", "content": [{"type": "tool_result", "tool_use_id": _CALL, "content": "x = 1"}]},
    ],
    RESPONSES: [
        {"type": "function_call", "call_id": _CALL, **_FUNCTION},
        {"type": "function_call_output", "call_id": _CALL, "output": "x = 1"},
    ],
}


@dataclass
class Verdict:
    wrong: list = field(default_factory=list)
    paused_in: set = field(default_factory=set)  # "reasoning" and "text"
    reasons: set = field(default_factory=set)  # for which a pause was declined


def request(path, tools, stream, limit=200, after_result=False, **more):
    body = turn(path, "Fix the test.", limit, temperature=0, stream=stream, model="model", **more)
    if after_result:
        body["input" if path == RESPONSES else "messages"] += _CALL_AND_RESULT[path]
    return body if tools else {name: value for name, value in body.items() if name != "tools"}


def own_answer(url, path, body):
    """What a client makes of it, read leniently, since engines number and nest events as they please."""
    sent = urllib.request.Request(url + path, json.dumps(body).encode(), {"Content-Type": "application/json"})
    with urllib.request.urlopen(sent) as response:
        return essence(path, response.read(), body["stream"])


def essence(path, data, streamed):
    """The reasoning, the text, the calls, the finish and the counts."""
    if not streamed:
        whole = json.loads(data)
        answer = read_whole(path, whole)
        finish = (
            whole["choices"][0]["finish_reason"]
            if path == CHAT
            else whole.get("stop_reason", whole.get("status"))
        )
        return answer.reasoning, answer.text, _parsed(answer.calls), finish, answer.tokens
    events = [json.loads(line[6:]) for line in data.split(b"\n") if line.startswith(b"data: {")]
    said, calls, finish, usage = {"reasoning": "", "text": ""}, [], None, {}
    for event in events:
        choice = (event.get("choices") or [{}])[0]
        delta = choice.get("delta") or event.get("delta") or {}
        if isinstance(delta, str):
            kind = event["type"].split(".")[1].partition("_")[0]
            name = {"reasoning": "reasoning", "output": "content"}.get(kind)
            delta = {name or "partial_json": delta}
        said["reasoning"] += (
            delta.get("reasoning_content") or delta.get("reasoning") or delta.get("thinking") or ""
        )
        said["text"] += delta.get("content") or delta.get("text") or ""
        begun = (
            event["item"]
            if event.get("type") == "response.output_item.added"
            else event.get("content_block", {})
        )
        functions = [call["function"] for call in delta.get("tool_calls") or ()]
        for function in functions or [{"name": begun.get("name"), "arguments": delta.get("partial_json")}]:
            calls += [[function["name"], ""]] if function.get("name") else []
            if function.get("arguments"):
                calls[-1][1] += function["arguments"]
        whole = event.get("response") or event.get("message") or event
        finish = choice.get("finish_reason") or delta.get("stop_reason") or whole.get("status") or finish
        usage |= {name: count for name, count in (whole.get("usage") or {}).items() if count is not None}
    prompt = usage.get("prompt_tokens") or usage["input_tokens"] + usage.get("cache_read_input_tokens", 0)
    prompt += usage.get("cache_creation_input_tokens", 0) * (path == MESSAGES)
    written = usage.get("completion_tokens") or usage["output_tokens"]
    return said["reasoning"], said["text"], _parsed(calls), finish, (prompt, written)


def _parsed(calls):
    return [(name, arguments.replace(" ", "")) for name, arguments in calls]


async def compare(engine, backend, path, body, verdict, cached_within=1):
    """Unpaused, paused once after each piece in turn, and paused as often as can be.

    The engine's cache is the judge of what it read: a faithful resume finds all but `cached_within` tokens.
    """
    own = await asyncio.to_thread(own_answer, engine.url, path, body)

    async def attempt(wanted):
        cuts = []

        def noting(log):
            return wanted(log) and not cuts.append(len(log))

        job = Interrupted(backend, payload_for(path, body), noting)
        while not await job.once():
            verdict.paused_in.add("text" if any("text" in piece for piece in job.log) else "reasoning")
        if body["stream"]:
            assert read_stream(path, job.stream).finished
        got = essence(path, job.stream if body["stream"] else json.dumps(job.result), body["stream"])
        if got != own or max(job.unread[1:], default=0) > cached_within:
            verdict.wrong.append((path, body["stream"], "tools" in body, cuts, got, own, job.unread))
        if job.work.unpausable and "tool call" not in job.work.unpausable:
            verdict.reasons.add(job.work.unpausable)
        return job

    pieces = len(
        [one for one in (await attempt(lambda log: False)).log if "text" in one or "reasoning" in one]
    )
    for cut in range(1, pieces + 1):
        await attempt(lambda log, cut=cut: len(log) == cut)
    await attempt(lambda log: True)
    return own
