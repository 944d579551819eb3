"""Saving sessions, on real llama.cpp with the small model."""

import random
import re
import shutil
from contextlib import ExitStack

import pytest

from dispatcher.config.keys import hash_key
from tests.support.browser import chromium
from tests.support.daemon import Daemon, Front, Joined
from tests.support.engines_cluster import Stream
from tests.support.engines_real import RealEngine
from tests.support.model_servers import LlamaRouter, small_model
from tests.support.programs import eventually

CHAT, MESSAGES = "/v1/chat/completions", "/v1/messages"
EMPTY = 100  # bytes; an emptied file has fewer
# A token each, so that a prompt of several blocks is soon read.
WORDS = "international understanding environmental communication relationships responsibility characteristics"


class Session:
    def __init__(self, topic, path=CHAT, key=None, system=None, **fields):
        self.path, self.key, self.fields = path, key, {"temperature": 0, "max_tokens": 4, **fields}
        self.messages = [{"role": "system", "content": system}] * bool(system)
        self.messages += [{"role": "user", "content": f"{topic}: {prose(topic)}"}]
        self.answers, self.last = [], None

    def call(self, daemon):
        """Returns the share of its prompt that the engine had cached, by the engine's own count."""
        reply = daemon.request("POST", self.path, {"messages": self.messages, **self.fields}, key=self.key)
        assert reply.status == 200, reply
        self._go_on(reply.json)
        self.last = reply.headers["X-Request-Id"]
        cached = daemon.get(f"/v1/jobs/{self.last}/explain")["engine_cached_tokens"]
        return cached / daemon.job(self.last)["usage"]["prompt_tokens"]

    def call_directly(self, engine):
        self._go_on(engine.call(self.path, {"messages": self.messages, **self.fields}))

    def _go_on(self, answer):
        text = (
            answer["choices"][0]["message"]["content"] if self.path == CHAT else answer["content"][0]["text"]
        )
        self.answers.append(text)
        self.messages += [{"role": "assistant", "content": text}, {"role": "user", "content": "Go on."}]


def prose(seed, words=110):
    return " ".join(random.Random(seed).choices(WORDS.split(), k=words))


@pytest.fixture
def folder(tmp_path):
    (saved := tmp_path / "saved").mkdir()
    return saved


def llama(folder, *flags, slots=1):
    flags = [f"--slot-save-path={folder}", "--similarity=0.1", "--cache-ram=0", *flags]
    return RealEngine(folder.parent, slots=slots, context=512, flags=flags)


def serving(stack, folder, *engines, key=None, **settings):
    (home := folder.parent / f"daemon-{random.getrandbits(32)}").mkdir()
    daemon = stack.enter_context(Daemon(home, {"engines": [one.url for one in engines], **settings}, key=key))
    daemon.wait_for_agents(len(engines))
    return daemon


def disks(daemon):
    return [one["engine"]["disk"] for one in daemon.get("/v1/status")["agents"] if one["state"] == "live"]


def total(daemon, figure):
    return sum(disk[figure] for disk in disks(daemon) if disk)


def saved(daemon, session):
    """One call, and the save that follows once the engine is idle."""
    before = total(daemon, "saves")
    session.call(daemon)
    eventually(lambda: total(daemon, "saves") > before)
    return session


def kept(folder):
    return {file.name: size for file in folder.iterdir() if (size := file.stat().st_size) > EMPTY}


def reload(daemon, **saving):
    daemon.config["saving"] = saving
    daemon.save_config()
    assert daemon.request("POST", "/v1/reload").status == 200


def restart(engine, daemon):
    engine.kill()
    daemon.wait_for_agents(0)
    engine.__enter__()
    daemon.wait_for_agents(1)
    eventually(lambda: all(disks(daemon)))


@pytest.mark.llm
@pytest.mark.parametrize(
    ("slots", "flags", "path"),
    [(2, [], CHAT), (2, [], MESSAGES), (4, ["--unified", "--cache-ram=1"], CHAT)],
    ids=["np", "messages", "shared context"],
)
def test_sessions_that_take_turns_are_restored_and_answer_as_from_a_warm_cache(folder, slots, flags, path):
    with llama(folder, *flags, slots=slots) as engine:
        sessions, alone = ([Session(topic, path) for topic in "abc"] for _ in range(2))
        with Front(folder.parent, "--engine", engine.url) as daemon:
            daemon.wait_for_agents(1)
            shares = [session.call(daemon) for session in sessions * 4]
            assert min(shares[-6:]) > 0.8

            jobs = [daemon.get(f"/v1/jobs/{session.last}/explain") for session in sessions]
            assert "restoring" in {part["reason"] for job in jobs for part in job["times"]}
            (disk,) = disks(daemon)
            assert disk["files"] == len(kept(folder)) >= 2 and disk["failures"] == 0
            assert disk["spared_tokens"] > 100 * disk["restores"] / 2 > 0
            assert daemon.metric("dispatcher_engine_disk_bytes_read_total") == disk["bytes_read"] > 10**6
            assert all(re.fullmatch("dispatcher-[0-9a-f]{32}", name) for name in kept(folder))
        for session in alone:
            for _ in range(4):
                session.call_directly(engine)
        # A prompt that is read anew comes in other batches, whose rounding may pick another token.
        pairs = [
            (one, other)
            for at, (one, other) in enumerate(zip(sessions, alone, strict=True))
            if shares[3 + at] > 0.8
        ]
        assert pairs and all(one.answers == other.answers for one, other in pairs)


@pytest.mark.llm
def test_a_session_outlives_a_restart_of_its_engine_its_agent_and_its_daemon(folder):
    with llama(folder) as engine, ExitStack() as stack:
        daemon = serving(stack, folder)
        machine = stack.enter_context(Joined.invited(daemon, "edge", engine.url))
        daemon.wait_for_agents(1)
        session = saved(daemon, Session("a", system=prose("system")))
        restart(engine, daemon)
        assert session.call(daemon) > 0.8

        for process in (machine, daemon, engine):
            process.kill()
        engine.__enter__()
        daemon.start()
        machine.start()
        daemon.wait_for_agents(1)
        assert session.call(daemon) > 0.7

        restart(engine, daemon)
        assert Session("new", system=prose("system")).call(daemon) > 0.4

        with chromium(folder.parent / "profile") as tab:
            tab.open(daemon.url)
            tab.wait_for("#traffic", "2 restores of")


@pytest.mark.llm
def test_a_file_of_other_weights_of_the_same_shape_is_never_restored(folder):
    shutil.copy(small_model(), weights := folder.parent / "model.gguf")
    with llama(folder, f"--model={weights}") as engine, ExitStack() as stack:
        daemon = serving(stack, folder, engine)
        session = saved(daemon, Session("a"))
        with weights.open("r+b") as file:  # a few weights of one layer
            file.seek(weights.stat().st_size * 2 // 3 // 4096 * 4096)
            file.write(bytes(4096))
        engine.kill()
        engine.__enter__()  # perhaps between two of the agent's looks
        eventually(
            lambda: (
                daemon.request(
                    "POST", CHAT, {"messages": [{"role": "user", "content": "Hi"}], "max_tokens": 1}
                ).status
                == 200
            )
        )
        assert session.call(daemon) < 0.3 and total(daemon, "restores") == 0


@pytest.mark.llm
def test_a_file_or_folder_that_has_gone_costs_only_a_cold_read(folder):
    with llama(folder) as engine, ExitStack() as stack:
        daemon = serving(stack, folder, engine)
        session = saved(daemon, Session("a"))
        restart(engine, daemon)
        shutil.rmtree(folder)
        assert session.call(daemon) < 0.3
        eventually(lambda: "is its folder full, or missing?" in (disks(daemon)[0]["trouble"] or ""))
        assert session.call(daemon) > 0.8 and total(daemon, "files") == 0


@pytest.mark.llm
@pytest.mark.parametrize("is_shared", [True, False])
def test_an_engine_takes_over_a_session_only_from_a_folder_that_it_shares(folder, is_shared):
    (other := folder.with_name("other")).mkdir()
    with llama(folder) as first, llama(folder if is_shared else other) as second, ExitStack() as stack:
        daemon = serving(stack, folder, first, second)
        session = saved(daemon, Session("a"))
        home = daemon.job(session.last)["agent"]
        daemon.request("PUT", f"/v1/agents/{home}/drain")
        assert (session.call(daemon) > 0.8) == is_shared
        assert daemon.job(session.last)["agent"] != home and kept(folder) | kept(other)


@pytest.mark.llm
def test_a_paused_answer_is_saved_and_goes_on_from_its_file(folder):
    users = {"light": {"weight": 1}, "heavy": {"weight": 10_000}}
    body = {"messages": [{"role": "user", "content": prose("a", 25)}], "temperature": 0, "stream": True}

    def pause(stream):
        for _ in range(200):
            stream.read_line()
        urgent = {"messages": [{"role": "user", "content": "Hello"}], "max_tokens": 2}
        assert daemon.request("POST", CHAT, urgent, {"X-User": "heavy"}).status == 200
        return stream

    with llama(folder) as engine, ExitStack() as stack:
        daemon = serving(stack, folder, engine, users=users, http={"user_header": "X-User"})
        body |= {"model": daemon.get("/v1/models")["data"][0]["id"], "max_tokens": 250, "ignore_eos": True}
        pause(Stream(daemon, CHAT, body)).answer()  # until this miss, the engine's spare memory is trusted
        alone = Stream(daemon, CHAT, body).answer()
        stream = pause(Stream(daemon, CHAT, body))
        assert stream.answer().text == alone.text
        history = [one["event"] for one in daemon.get(f"/v1/jobs/{stream.id}/explain")["history"]]
        assert history[-4:] == ["preempted", "restored", "resumed", "completed"]
        eventually(lambda: not kept(folder))  # nothing can continue so short a prompt


@pytest.mark.llm
def test_with_memory_for_every_session_it_saves_only_when_idle(folder):
    with llama(folder, "--cache-ram=512") as engine, ExitStack() as stack:
        daemon, sessions = serving(stack, folder, engine), [Session(topic) for topic in "abc"]
        for session in sessions * 2:
            session.call(daemon)
        before = total(daemon, "saves")
        assert min(session.call(daemon) for session in sessions * 2) > 0.8
        assert (total(daemon, "saves"), total(daemon, "restores")) == (before, 0)
        eventually(lambda: total(daemon, "saves") == before + 1)


@pytest.mark.llm
def test_files_are_private_bounded_and_forgotten(folder):
    (strangers := folder / "strangers.bin").write_bytes(b"x" * 50)
    auth = {"keys": [{"user": "root", "role": "operator", "hash": hash_key("root")}]}
    with llama(folder) as engine, ExitStack() as stack:
        daemon = serving(stack, folder, engine, key="root", auth=auth, saving={"budget": "8MB"})
        ann, bob = (
            daemon.request("POST", "/v1/users", {"name": name}).json["key"] for name in ("ann", "bob")
        )
        saved(daemon, Session("a", key=ann, cache_salt="one"))
        (anns,) = kept(folder)
        for guess in (Session("a", key=bob, cache_salt="one"), Session("a", key=ann, cache_salt="two")):
            restart(engine, daemon)
            assert guess.call(daemon) < 0.3
        assert daemon.get("/v1/status", key=bob)["agents"][0]["engine"]["disk"] is None

        eventually(lambda: total(daemon, "saves") >= 2)
        assert daemon.request("DELETE", "/v1/users/ann").status in (200, 204)
        eventually(lambda: anns not in kept(folder))

        for topic in "bcd":  # two fit
            saved(daemon, Session(topic, key=bob))
            assert 0 < sum(kept(folder).values()) <= 8 * 10**6

        second = serving(stack, folder, engine)
        before = kept(folder)
        saved(second, Session("b"))
        assert len(kept(folder)) == len(before) + 1
        reload(second, expiry="1s")
        eventually(lambda: kept(folder) == before)

        reload(daemon, enabled=False)
        eventually(lambda: not kept(folder))
        assert strangers.read_bytes() == b"x" * 50


@pytest.mark.ollama
def test_a_session_outlives_a_swap_of_its_model(folder):
    lines = f"slot-save-path = {folder}"
    with (
        LlamaRouter(folder.parent, {"one": lines, "two": lines}, "--models-max", 1) as router,
        ExitStack() as stack,
    ):
        daemon = stack.enter_context(Daemon(folder.parent, {"engines": [router.url]}))
        daemon.wait_for_agents(2)
        first, second = (Session(model, model=model) for model in ("one", "two"))
        for count, session in enumerate((first, second), 1):
            Session("to time it", **session.fields).call(daemon)
            eventually(lambda count=count: sum(map(bool, disks(daemon))) == count)  # told after its load
            assert session.call(daemon) < 0.3
        assert first.call(daemon) > 0.8 and second.call(daemon) > 0.8 and router.loaded() == ["two"]
