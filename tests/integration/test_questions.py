"""Questions about requests that hold no slot: in memory, and through a broker with a packet limit."""

import asyncio
import contextlib

import msgspec
import pytest

from dispatcher.agent.backend import Backend, JobFailed
from dispatcher.core.effects import AgentId, OfferId
from dispatcher.daemon.loop import questions
from dispatcher.protocol.messages import NULL
from tests.support.in_process import leading
from tests.support.mosquitto import Mosquitto
from tests.support.programs import until


class Oracle(Backend):
    def __init__(self, name):
        super().__init__(None, 1)
        self.name, self.at_work, self.go = name, 0, asyncio.Event()
        self.go.set()

    def mode(self, payload):
        return "portable"

    async def run(self, work):
        raise NotImplementedError

    async def check(self, route, payload):
        if len(payload) > 5:
            failure = JobFailed(f"{len(payload)} tokens")
            failure.too_long = True
            raise failure

    async def look_up(self, route, payload):
        self.at_work += 1
        await self.go.wait()
        if payload == "refuse":
            raise JobFailed("no", {"status": 400})
        return {"crash": lambda: 1 / 0, "none": lambda: None}.get(
            payload, lambda: [self.name, route, payload]
        )()


@contextlib.asynccontextmanager
async def asking(folder, way, *backends):
    with (
        Mosquitto(folder, "max_packet_size 262144") if way == "broker" else contextlib.nullcontext() as broker
    ):
        settings = {"mqtt": {"url": broker.url}} if broker else {}
        async with leading(f"sqlite:///{folder}/store.db", *backends, **settings) as (leader, _):
            agent = next(leader.driver.core.views.members()).agent

            def ask(kind, payload, offer=0, agent=agent, **more):
                payload = msgspec.json.encode(payload)
                return leader.driver.questions.ask(OfferId(agent, offer), kind, "/route", payload, **more)

            yield ask


ways = pytest.mark.parametrize("way", ["memory", "broker"])


@ways
async def test_each_offer_answers_for_itself_whatever_the_size(tmp_path, way):
    async with asking(tmp_path, way, Oracle("a"), Oracle("b")) as ask:
        texts = ["x" * 1_000_000, "small", "é" * 200_000]
        replies = await asyncio.gather(*(ask("look_up", text, n % 2) for n, text in enumerate(texts)))
        assert [msgspec.json.decode(one.result) for one in replies] == [
            [name, "/route", text] for name, text in zip("aba", texts, strict=True)
        ]
        assert [(await ask("check", text)).too_long for text in texts[:2]] == ["1000000 tokens", None]
        assert (await ask("look_up", "refuse")).refused
        for silent in (ask("look_up", "crash"), ask("look_up", "none"), ask("look_up", "x", offer=9)):
            assert (await silent).result == NULL


@ways
async def test_several_are_asked_at_once_but_not_without_bound(tmp_path, way):
    async with asking(tmp_path, way, oracle := Oracle("a")) as ask:
        oracle.go.clear()
        replies = asyncio.gather(*(ask("look_up", str(number)) for number in range(20)))
        await until(lambda: oracle.at_work >= 8)
        await asyncio.sleep(0.1)
        assert oracle.at_work == 8
        oracle.go.set()
        assert [msgspec.json.decode(one.result)[2] for one in await replies] == list(map(str, range(20)))


async def test_a_question_ends_when_it_is_no_longer_wanted_or_nobody_replies(tmp_path, monkeypatch):
    async with asking(tmp_path, "broker", oracle := Oracle("a")) as ask:
        oracle.go.clear()
        assert await ask("look_up", "x", is_wanted=lambda: not oracle.at_work) is None
        monkeypatch.setattr(questions, "_REPLY_SECONDS", 0.1)
        assert await ask("look_up", "x", agent=AgentId("gone", "boot")) is None
