"""What the daemon keeps in the store besides jobs. These keys and shapes are part of the store's format."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import msgspec

from dispatcher.beliefs.files import File, Written
from dispatcher.core.effects import AgentId, Enrolment, KeptPace, NetworkModel
from policies.learning import Learner

log = logging.getLogger(__name__)

CLOCK = "clock"  # [the daemon's time, Unix time]
DRAINING = "draining"  # agents' names
FILE = "file/"  # + its name: a `File`
LEARNED = "learned"  # {"slot": seconds, "learner": Learner.dump()}
MODELS = "models"  # {network: `NetworkModel`}
PACES = "paces"  # {offer: `KeptPace`}
TUNING = "tuning"  # a `Tuning`
WRITTEN = "written"  # to files today: a `Written`
_AGENT = "agent/"  # + [name, boot]: an `Enrolment`, as arrays

encode = msgspec.json.encode


class Tuning(msgspec.Struct):
    system: str  # a fingerprint of the settings that it was tuned for
    observations: int  # how much had been learned by then
    knobs: dict[str, Any]


def agent_key(agent: AgentId) -> str:
    return f"{_AGENT}{encode(agent).decode()}"


def encode_learner(learner: Learner, slot: float) -> bytes:
    return encode({"slot": slot, "learner": learner.dump()})


@dataclass(frozen=True)
class SavedState:
    clock: tuple[float, float] | None
    agents: list[Enrolment]
    draining: list[str]
    learner: Learner
    tuning: Tuning | None
    models: dict[str, NetworkModel]
    paces: dict[str, KeptPace]
    files: list[File]
    written: Written


def read(stored: Mapping[str, bytes], slot: float) -> SavedState:
    decode = msgspec.json.decode
    return SavedState(
        clock=decode(stored[CLOCK], type=tuple[float, float]) if CLOCK in stored else None,
        agents=[decode(value, type=Enrolment) for key, value in stored.items() if key.startswith(_AGENT)],
        draining=decode(stored.get(DRAINING, b"[]"), type=list[str]),
        learner=_learner(stored[LEARNED], slot) if LEARNED in stored else Learner(),
        tuning=decode(stored[TUNING], type=Tuning) if TUNING in stored else None,
        models=decode(stored.get(MODELS, b"{}"), type=dict[str, NetworkModel]),
        paces=decode(stored.get(PACES, b"{}"), type=dict[str, KeptPace]),
        files=[decode(value, type=File) for key, value in stored.items() if key.startswith(FILE)],
        written=decode(stored.get(WRITTEN, b"[]"), type=Written),
    )


def _learner(stored: bytes, slot: float) -> Learner:
    try:
        saved = msgspec.json.decode(stored)
        learner = Learner.load(saved["learner"])
        if saved["slot"] != slot:
            learner.rescale(saved["slot"] / slot)
    except (ValueError, KeyError) as error:
        log.warning("estimates_discarded", extra={"reason": str(error)})
        return Learner()
    return learner
