"""The real core in front of simulated engines, on a handful of requests written out by hand."""

from types import SimpleNamespace
from typing import NamedTuple
from unittest import mock

import numpy as np
from msgspec.structs import replace

from dispatcher.config.daemon import Saving
from dispatcher.config.network import SimulatedEngine
from dispatcher.core import invariants
from dispatcher.replay.on_engines import backends
from dispatcher.replay.on_engines.cluster import Cluster
from dispatcher.replay.planner import Planner
from dispatcher.traces.sessions import ENDINGS
from dispatcher.traces.trace import NONE
from policies.base import Guards, PolicySpec
from policies.system import NetworkSpec, SystemSpec, UserSpec

SLOT = 0.1
WEIGHTS = {"light": 1, "middle": 30, "heavy": 1000}
FAST = SimulatedEngine()
SLOW = SimulatedEngine(step=0.044, per_token=0.0004, per_context=3.2e-7)


class Ask(NamedTuple):
    at: float
    prompt: int = 100
    output: int = 50
    user: str = "light"
    chat: int | None = None  # prompts of one chat share their prefixes
    follows: int = NONE  # the position of an earlier ask; `at` then counts from the end of its answer
    ending: str = "end"
    pausable: bool = True
    network: str = "n"
    shared: int = 0  # its leading tokens that are one system prompt for all chats


def play(
    engines,
    asks,
    policy="priced",
    capacity=512,
    watch=lambda views, now: None,
    checked=True,
    facts=None,
    saving=None,
    **guards,
):
    """The finished requests, each with `starts`: the time and the number of each engine that it went to.

    `engines` may be a mapping, by network. `facts` replace what the engines say of themselves.
    """
    engines = engines if isinstance(engines, dict) else {"n": engines}
    buffers = [(network, user) for network in engines for user in WEIGHTS]
    users = {user: UserSpec(weight) for user, weight in WEIGHTS.items()}
    spec = SystemSpec(capacity, dict.fromkeys(engines, NetworkSpec(capacity, None, users, parallel=10_000)))
    recording = SimpleNamespace(
        buffers=buffers,
        buffer=[buffers.index((ask.network, ask.user)) for ask in asks],
        time=np.array([ask.at / SLOT for ask in asks]),
        delay=np.array([ask.at / SLOT for ask in asks]),
        follows=np.array([ask.follows for ask in asks]),
        followers={
            row: [later for later, ask in enumerate(asks) if ask.follows == row]
            for row in {ask.follows for ask in asks} - {NONE}
        },
        ending=[ENDINGS.index(ask.ending) for ask in asks],
        censored=[False] * len(asks),
        pausable=[ask.pausable for ask in asks],
        prompt_tokens=[ask.prompt for ask in asks],
        output_tokens=[ask.output for ask in asks],
        block_tokens=[512] * len(asks),
        blocks=lambda row: [
            -1 - block
            if block < asks[row].shared // 512
            else 1000 * (row + 10**6 if asks[row].chat is None else asks[row].chat) + block
            for block in range(asks[row].prompt // 512)
        ],
    )

    sent = []  # (time, machine, row)

    class Watched(backends.EngineBackend):
        def facts(self):
            return replace(super().facts(), **facts or {})

        def start(self, start, now):
            sent.append((now, self._machine.name, int(start.job)))
            super().start(start, now)

    in_order = sorted(range(len(asks)), key=lambda row: asks[row].at)
    cluster = Cluster(engines, recording, in_order, SLOT)
    planner = Planner(spec, PolicySpec(policy), Guards(live=True, **guards))
    with mock.patch.object(backends, "EngineBackend", Watched):
        dispatch = backends.behind_dispatcher(planner, cluster, SLOT, Saving(**saving or {}).terms())

    def decide(now, decide=dispatch.decide):
        boundary, due_at = dispatch._boundary, decide(now)
        if dispatch._boundary != boundary:
            if checked:
                invariants.check(dispatch.core)
            watch(dispatch.core.views, now)
        return due_at

    dispatch.decide = decide
    requests = cluster.play(dispatch)
    return [
        SimpleNamespace(
            starts=[(at, int(name.split("-")[-1])) for at, name, row in sent if row == request.row],
            first_token=request.first_token_at - request.arrived_at,
            took=request.finished_at - request.arrived_at,
            cached=request.cached,
            loads=sum(host.loads for host in {machine.host for machine in cluster.machines}),  # in all
            preemptions=request.preemptions,
        )
        for request in sorted(requests, key=lambda request: request.row)
    ]
