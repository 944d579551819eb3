"""Which network each offered model gets, and the config that those networks make."""

import pytest

from dispatcher.config.daemon import Config
from dispatcher.daemon.machines import naming
from dispatcher.daemon.machines.memory import Claim, Memory, key_of
from dispatcher.daemon.machines.networks import with_networks
from dispatcher.protocol.identity import Weights
from dispatcher.protocol.messages import EngineFacts, OfferReport

SHORT = Config()


class Fleet:
    def __init__(self, config=SHORT, stored=()):
        self.config, self.memory = config, Memory(dict(stored), [])

    def offer(self, machine, model, digest="same", file="", aliases=(), engine="e"):
        facts = EngineFacts(model, weights=Weights(aliases, file, digest))
        told = OfferReport(0, 1, model=model, aliases=aliases, engine=engine, facts=facts)
        network = naming.network_for(machine, told, self.config, self.memory)
        self.memory.claim(
            machine, Claim(key_of(told), network, naming.other_names(machine, told), facts), False
        )
        return network

    def named(self, model):
        return with_networks(self.config, self.memory, ()).network_named(model)


def test_one_model_at_different_paths_is_one_network_that_answers_to_each():
    fleet = Fleet()
    paths = ["/srv/q.gguf", "/Users/ann/q.gguf", "C:\\models\\q.gguf", "q.gguf"]
    assert {fleet.offer(f"m{number}", path) for number, path in enumerate(paths)} == {"q.gguf"}
    fleet.offer("m0", "other")
    assert {fleet.named(path) for path in paths} == {"q.gguf"}


def test_two_models_with_one_file_name_get_two_names_and_keep_them():
    fleet = Fleet()
    writer, coder = ("model.gguf", "w", "/m/writer/model.gguf"), ("model.gguf", "c", "/m/coder/model.gguf")
    assert [fleet.offer("a", *writer), fleet.offer("b", *coder)] == ["model.gguf", "coder/model.gguf"]
    assert [fleet.offer("c", *coder), fleet.named("writer/model.gguf")] == ["coder/model.gguf", "model.gguf"]
    fleet = Fleet(stored=fleet.memory.take_unsaved())
    assert [fleet.offer("b", *coder), fleet.offer("a", *writer)] == ["coder/model.gguf", "model.gguf"]
    fleet.memory.forget("a")
    assert fleet.offer("b", *coder) == "coder/model.gguf"


def test_different_models_at_one_path_are_told_apart_by_their_machines():
    fleet = Fleet()
    names = [fleet.offer(machine, "/m/model.gguf", digest=machine) for machine in "abc"]
    assert names == ["model.gguf", "m/model.gguf", "model.gguf@c"]
    assert fleet.named("/m/model.gguf") is None


def test_machines_that_get_new_weights_one_by_one_end_up_in_one_network():
    fleet = Fleet()
    for digest in ("old", "new"):
        names = {fleet.offer(machine, "/m/model.gguf", digest) for machine in "ab"}
    assert names == {fleet.named("model.gguf")} and len(fleet.memory.networks) == 1


def test_a_name_that_somebody_chose_is_not_altered_so_that_the_core_refuses_other_weights():
    fleet = Fleet()
    assert [fleet.offer(machine, "llama3:latest", digest=machine) for machine in "ab"] == [
        "llama3:latest"
    ] * 2


@pytest.mark.parametrize("order", [slice(None), slice(None, None, -1)])
@pytest.mark.parametrize("other", [("QWEN:latest", ()), ("q.gguf", ("qwen",))])
def test_another_spelling_or_an_alias_of_the_same_weights_joins_their_network(other, order):
    fleet = Fleet()
    offers = [("a", "qwen", ()), ("b", *other)][order]
    (network,) = {fleet.offer(machine, model, aliases=aliases) for machine, model, aliases in offers}
    assert fleet.named("qwen") == fleet.named(other[0]) == network


def test_an_alias_that_two_models_share_means_neither():
    fleet = Fleet()
    for name in "ab":
        fleet.offer(name, name, digest=name, aliases=("default", f"only-{name}"))
    assert [fleet.named(name) for name in ("default", "only-b")] == [None, "b"]


def test_the_configs_network_takes_a_model_by_its_name_or_alias_but_not_by_a_pattern():
    fleet = Fleet(Config(networks={"big": {"aliases": ["qwen:32b", "claude-*"]}, "gemma": {}}))
    assert [fleet.offer("a", model) for model in ("qwen:32b", "gemma:latest", "claude-x")] == [
        "big",
        "gemma",
        "claude-x",
    ]


def test_a_lone_model_takes_any_name_only_once_every_engine_has_answered():
    fleet = Fleet(Config(engines=["http://a:1", "http://b:1"]))
    fleet.offer("a:1", "qwen")
    assert fleet.named("gpt-4o") is None
    fleet.offer("b:1", "qwen")
    assert fleet.named("gpt-4o") == "qwen"
