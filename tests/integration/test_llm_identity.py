"""No request is answered by other weights than it named."""

import pytest

from dispatcher.agent.backend import JobFailed, JobLost
from dispatcher.protocol.identity import Weights, is_same_model
from dispatcher.protocol.messages import EngineFacts
from tests.support.engines import ScriptedEngine
from tests.support.engines_driver import chat, connected, run, run_until, text_of
from tests.support.engines_real import RealEngine
from tests.support.model_servers import small_model

SAMPLE = (" the", 0.2), (" how", 0.02), (" my", 0.01)
ROUNDED = (" the", 0.19), (" how", 0.022), (" a", 0.01)
TUNED = (" the", 0.12), (" my", 0.05), (" how", 0.02)


def model(name, **weights):
    return EngineFacts(name, weights=Weights(**weights))


@pytest.mark.parametrize(
    ("one", "other", "same"),
    [
        (model("Qwen3.gguf", file="/a/Qwen3.gguf"), model("org/qwen3"), True),
        (model("chat", file="/a/qwen3.gguf"), model("qwen3.gguf", file="C:\\b\\qwen3.gguf"), True),
        (model("chat", file="/a/qwen3.gguf"), model("chat", file="/a/llama.gguf"), False),
        (model("qwen3", file="/a"), model("llama", file="/b"), False),
        (model("chat", digest="aa"), model("CHAT:latest", digest="aa"), True),
        (model("chat", digest="aa"), model("chat", digest="bb"), False),
        (model("model.gguf", shape="1 2"), model("model.gguf", shape="1 3"), False),
        (model("chat", file="/a.gguf", sample=SAMPLE), model("chat", file="/b.gguf", sample=ROUNDED), True),
        (model("model.gguf", sample=SAMPLE), model("model.gguf", sample=TUNED), False),
    ],
)
def test_a_model_is_known_by_its_name_and_its_weights(one, other, same):
    assert is_same_model(one, other) == is_same_model(other, one) == same


@pytest.mark.llm
async def test_llamacpp_tells_a_copy_of_a_file_from_other_weights_of_that_name_and_size(tmp_path):
    weights = small_model().read_bytes()
    changed = weights[:-2000] + bytes(2000)

    async def facts(folder, data):
        (file := tmp_path / folder / "model.gguf").parent.mkdir()
        file.write_bytes(data)
        with RealEngine(tmp_path, flags=[f"--model={file}"]) as engine:
            async with connected(engine) as backend:
                await backend.server.find(None).meeting()
                await backend.healthy()
                return backend.engine

    first = await facts("first", weights)
    assert is_same_model(first, await facts("copy", weights))
    assert not is_same_model(first, await facts("other", changed))


OTHER = {"model_path": "/m/other.gguf", "data": [{"id": "other"}]}


@pytest.mark.parametrize("change", [OTHER, {"model_path": "/m/v2.gguf"}], ids=["name", "file"])
async def test_one_answer_never_mixes_two_models(change):
    seen, unseen = [], []
    with ScriptedEngine() as engine:
        async with connected(engine) as backend:
            await run_until(backend, chat("abcdefgh", stream=True), seen, 3)
            await run_until(backend, chat("abcdefgh"), unseen, 3)
            engine.facts = change
            with pytest.raises(JobLost, match="changed its model"):
                await run(backend, chat("abcdefgh", stream=True), seen)
            with pytest.raises(JobFailed, match="'parrot' began this answer"):
                await run(backend, chat("abcdefgh", stream=True), seen)
            assert text_of(await run(backend, chat("abcdefgh"), unseen)) == "abcdefgh"
    assert len(engine.requests[-1]["messages"]) == 1  # it began again


async def test_a_model_that_the_config_names_is_not_replaced_by_another():
    with ScriptedEngine() as engine:
        async with connected(engine, model="parrot") as backend:
            engine.facts = OTHER
            await backend.server.refresh(afresh=True)
            assert not await backend.healthy() and "no model 'parrot'" in backend.trouble
            with pytest.raises(JobLost, match="no model 'parrot'"):
                await run(backend, chat("a"))
    assert not engine.requests
