"""Which network a model belongs in. One name never stands for two models, nor one model for two networks."""

from pathlib import PurePosixPath

from dispatcher.config.daemon import Config
from dispatcher.config.engine import plain_name
from dispatcher.config.names import as_name, listed_name
from dispatcher.daemon.machines.memory import Memory, key_of
from dispatcher.protocol.identity import is_same_model
from dispatcher.protocol.messages import EngineFacts, OfferReport


def network_for(machine: str, told: OfferReport, config: Config, memory: Memory) -> str:
    """`config` has only the networks that its file names. The first of these that holds decides:

    1. The config has a network of that name, or with that alias.
    2. The offer had a network, and its weights haven't changed since. So a name doesn't depend on which
       machine reports first, or on which others have gone.
    3. Other offers serve these weights, under one of its names.
    4. It gets the first of its spellings that is free.

    Only a model that is named by its file has more than one spelling. Any other name was chosen by
    somebody, so if it is taken the offer stays with it, and the core refuses the offer with the reason.
    """
    owner, spellings = (machine, key_of(told)), _spellings(machine, told)
    before = memory.claim_of(*owner)
    facts = told.facts or (before.facts if before else None)

    def suits(network: str) -> bool:
        return all(_may_be_same(facts, other.facts) for other in memory.claims_on(network, but=owner))

    def is_ours(network: str) -> bool:
        others = memory.claims_on(network, but=owner)
        return plain_name(network) in names or any(spellings[0] in other.aliases for other in others)

    names = {plain_name(name) for name in (*spellings, *told.aliases)}
    if (named := config.network_called(spellings[0])) and (len(spellings) == 1 or suits(named)):
        return named
    if before and _may_be_same(facts, before.facts) and is_ours(before.network) and suits(before.network):
        return before.network
    for network in memory.networks:
        if memory.claims_on(network, but=owner) and is_ours(network) and suits(network):
            return network
    return next((name for name in spellings if not memory.claims_on(name, but=owner)), spellings[0])


def other_names(machine: str, told: OfferReport) -> tuple[str, ...]:
    names = (told.model, *told.aliases, *_spellings(machine, told)[:2], told.model.removesuffix(":latest"))
    return tuple(dict.fromkeys(map(as_name, names)))


def _spellings(machine: str, told: OfferReport) -> list[str]:
    name = listed_name(told.model)
    if not name.endswith(".gguf"):
        return [name]
    weights = told.facts and told.facts.weights
    folder = PurePosixPath(((weights and weights.file) or told.model).replace("\\", "/")).parent.name
    longer = [f"{folder}/{name}"] * bool(folder) + [f"{name}@{machine}", f"{name}@{machine}/{told.engine}"]
    return [name, *map(as_name, longer)]


def _may_be_same(one: EngineFacts | None, other: EngineFacts | None) -> bool:
    return one is None or other is None or is_same_model(one, other)
