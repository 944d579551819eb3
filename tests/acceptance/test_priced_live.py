"""The daemon under `priced`, with the official client, on simulated engines and on real ones."""

import socket
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from itertools import islice

import pytest
import yaml

from dispatcher.simulation.server import answer
from tests.support.config_files import EXAMPLE
from tests.support.daemon import Agent, Daemon
from tests.support.engines_cluster import client_for
from tests.support.engines_real import RealEngine
from tests.support.mosquitto import Mosquitto
from tests.support.programs import eventually
from tests.support.standalone import SimulatedEngine

USERS = {"light": {"weight": 1}, "heavy": {"weight": 1000}}


def config(capacity=64, **network):
    chat = {"capacity": capacity, "parallel": 64, "users": USERS, **network}
    return {"slot": "50ms", "capacity": capacity, "policy": "priced", "networks": {"chat": chat}}


def ask(client, *texts, user="light", **parameters):
    messages = [{"role": ("user", "assistant")[at % 2], "content": text} for at, text in enumerate(texts)]
    return client.chat.completions.create(model="chat", messages=messages, user=user, **parameters)


def text_of(stream):
    return "".join(choice.delta.content or "" for chunk in stream for choice in chunk.choices)


def behind_a_daemon(stack, folder, engines, **settings):
    broker = stack.enter_context(Mosquitto(folder))
    for number, engine in enumerate(engines):
        stack.enter_context(Agent(folder, broker.url, f"m{number}", "chat", engine.backend, slots=64))
    daemon = stack.enter_context(Daemon(folder, config(**settings) | {"mqtt": {"url": broker.url}}))
    daemon.wait_for_agents(len(engines))
    return daemon, stack.enter_context(client_for(daemon.url))


def test_the_example_streams_an_answer_and_still_takes_plain_jobs(tmp_path):
    example = yaml.safe_load(EXAMPLE.read_text()) | {"http": {}}
    with Daemon(tmp_path, example) as daemon, client_for(daemon.url) as client:
        assert text_of(ask(client, "Answer in 30 words.", user="me", stream=True)) == answer(0, 30)
        assert daemon.job(daemon.submit("me", "chat", "hello"), wait=30)["state"] == "completed"


def test_a_simulated_answer_goes_on_whole_through_a_preemption(tmp_path):
    with Daemon(tmp_path, config(1, simulate={"engines": [{}]})) as daemon, client_for(daemon.url) as client:
        long = ask(client, "Answer in 200 words.", stream=True)
        first = next(long).choices[0].delta.content
        assert ask(client, "Answer in 3 words.", user="heavy").choices[0].message.content == answer(0, 3)
        assert first + text_of(long) == answer(0, 200)
        assert daemon.metric("dispatcher_preemptions_total") == 1
        assert daemon.metric("dispatcher_tokens_total", kind="output") == pytest.approx(203, abs=2)


@pytest.mark.parametrize("resumable", [True, False])
def test_many_streams_that_are_read_together_each_come_whole_and_bit_by_bit(tmp_path, resumable):
    def read_whole(words):
        return text_of(ask(client, f"Answer in {words} words.", stream=True))

    def state_at_the_tenth_piece(stream):
        *_, tenth = islice(stream, 10)
        return daemon.job(tenth.id.removeprefix("chatcmpl-"))["state"]

    with ExitStack() as stack, ThreadPoolExecutor(8) as pool:
        if resumable:
            daemon = stack.enter_context(Daemon(tmp_path, config(simulate={"engines": [{}]})))
            client = stack.enter_context(client_for(daemon.url))
        else:
            daemon, client = behind_a_daemon(
                stack, tmp_path, [stack.enter_context(SimulatedEngine(tmp_path))]
            )
        lengths = range(200, 208)
        assert list(pool.map(read_whole, lengths)) == [answer(0, words) for words in lengths]

        # These would take minutes, so no reader is slow enough to find them finished.
        endless = [stack.enter_context(ask(client, "Answer in 9000 words.", stream=True)) for _ in lengths]
        assert list(pool.map(state_at_the_tenth_piece, endless)) == ["running"] * 8


def test_a_stream_to_an_http_1_0_client_has_no_chunk_sizes_in_it(tmp_path):
    body = b'{"user":"light","stream":true,"messages":[{"role":"user","content":"in 30 words"}]}'
    with (
        Daemon(tmp_path, config(simulate={"engines": [{}]})) as daemon,
        socket.create_connection(("127.0.0.1", daemon.port)) as connection,
        connection.makefile("rb") as reply,
    ):
        connection.sendall(
            b"POST /v1/chat/completions HTTP/1.0\r\nContent-Length: %d\r\n\r\n%b" % (len(body), body)
        )
        events = reply.read().partition(b"\r\n\r\n")[2].removesuffix(b"\n\n").split(b"\n\n")
    assert len(events) > 30 and all(event.startswith(b"data: ") for event in events)


def test_engines_that_only_speak_the_openai_api_are_learned_and_their_caches_used(tmp_path):
    with ExitStack() as stack:
        engines = [stack.enter_context(SimulatedEngine(tmp_path, step=step)) for step in ("10ms", "40ms")]
        daemon, client = behind_a_daemon(stack, tmp_path, engines)

        def two_turns(number):
            opening = f"{number} " + "word " * 2000 + "in 30 words"
            reply = text_of(ask(client, opening, stream=True))
            return text_of(ask(client, opening, reply, "Again, in 30 words", stream=True))

        with ThreadPoolExecutor(6) as pool:
            assert set(pool.map(two_turns, range(6))) == {answer(0, 30)}
        assert daemon.metric("dispatcher_tokens_total", kind="cached") >= 4 * 2048
        fast, slow = (
            daemon.metric("dispatcher_engine_write_tokens_per_second", agent=name) for name in ("m0", "m1")
        )
        assert fast > slow > 0


def test_a_request_that_cannot_be_resumed_makes_way_unseen_and_is_answered_whole(tmp_path):
    with ExitStack() as stack, ThreadPoolExecutor(1) as pool:
        daemon, client = behind_a_daemon(
            stack, tmp_path, [stack.enter_context(SimulatedEngine(tmp_path))], capacity=1
        )
        long = pool.submit(ask, client, "Answer in 200 words.")
        eventually(lambda: daemon.get("/v1/jobs?state=running")["jobs"], interval=0.02)
        ask(client, "Answer in 3 words.", user="heavy")
        assert long.result().choices[0].message.content == answer(0, 200)
        assert daemon.metric("dispatcher_preemptions_total") == 1


@pytest.mark.llm
def test_real_engines_serve_chats_side_by_side_within_their_own_slots(tmp_path):
    with ExitStack() as stack:
        engines = [stack.enter_context(RealEngine(tmp_path, slots=2, context=size)) for size in (256, 1024)]
        daemon, client = behind_a_daemon(stack, tmp_path, engines)
        assert daemon.metric("dispatcher_network_capacity") == 4

        def story(topic):
            return text_of(ask(client, f"Tell a story about {topic}.", max_tokens=12, stream=True))

        with ThreadPoolExecutor(6) as pool:
            assert all(pool.map(story, ["bees", "maps", "glass", "trains", "bread", "chess"]))
        assert ask(client, "Count. " * 150, max_tokens=2).usage.prompt_tokens > 256
        seen = [agent["engine"] for agent in daemon.get("/v1/status")["agents"]]
        assert [engine["context"] for engine in seen] == [256, 1024]
        assert all(engine["write_tokens_per_second"] > 0 for engine in seen)


@pytest.mark.llm
def test_sessions_with_one_system_prompt_each_keep_a_slot_of_a_real_engine(tmp_path):
    """Left to itself, llama.cpp would draw them all into the slot that has the system prompt.

    It takes a few rounds of misses to show that it has no `--cache-ram` to save them in. There is one engine,
    since sessions rightly crowd on to whichever of two a busy host makes the faster.
    """
    flags = ["--cache-ram=0", "--similarity=0.1"]
    with ExitStack() as stack:
        engine = stack.enter_context(RealEngine(tmp_path, slots=3, flags=flags))
        _, client = behind_a_daemon(stack, tmp_path, [engine])
        system = {"role": "system", "content": "Answer thoughtfully. " * 26}
        histories = [
            [system, {"role": "user", "content": f"Consider {topic} attentively. " * 40}]
            for topic in ("lighthouses", "telescopes", "orchestras")
        ]
        usages = []
        for history in histories * 7:
            reply = client.chat.completions.create(model="chat", messages=history, user="light", max_tokens=4)
            history += [reply.choices[0].message, {"role": "user", "content": "Go on."}]
            usages.append(reply.usage)
        for before, after in zip(usages[-9:], usages[-6:], strict=False):
            assert after.prompt_tokens_details.cached_tokens >= before.prompt_tokens
