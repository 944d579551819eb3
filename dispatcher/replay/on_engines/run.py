"""One policy or router on one cluster, from the trace to the figures."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from dispatcher.config.network import SimulatedEngine
from dispatcher.replay import workload
from dispatcher.replay.ledger import Ledger, Task
from dispatcher.replay.loop import Front
from dispatcher.replay.on_engines.cluster import Cluster, Request
from dispatcher.replay.planner import Fraction
from dispatcher.replay.result import EngineFigures, EngineUse, Result
from dispatcher.traces.recording import Recording
from dispatcher.traces.trace import NONE
from policies.arrays import Floats, Ints
from policies.system import SystemSpec

Engines = Mapping[str, Sequence[SimulatedEngine]]  # by network, one element for each


def run_engines(
    make_front: Callable[[Cluster], Front],
    engines: Engines,
    spec: SystemSpec,
    recording: Recording,
    slot: float,
    slots: int,
    progress: Fraction,
) -> Result:
    """Replays the requests of the first `slots`, each to its end."""
    rows = np.lexsort((recording.row, recording.file, recording.time))
    rows = rows[recording.slot[rows] < slots]
    cluster = Cluster(engines, recording, rows.tolist(), slot, progress)
    requests = cluster.play(make_front(cluster))
    users = [
        spec.networks[name].users.get(user, spec.networks[name].default_user)
        for name, user in recording.buffers
    ]
    weight = np.array([user.weight if user else 0.0 for user in users])

    ledger, end = Ledger(workload.recorded(recording)), 1
    for request in requests:
        born = int(request.arrived_at / slot + 1e-9)
        if request.finished_at is None:
            ledger.drop(request.buffer, born)
            continue
        left = max(born + 1, math.ceil(request.finished_at / slot - 1e-9))
        buffered = int(request.buffered_at / slot + 1e-9)
        ledger.leave(Task(request.buffer, born, buffered), left)
        end = max(end, left)
    return replace(
        ledger.close(end, (), np.empty(0, dtype=np.int64), weight, len(cluster.machines)),
        preemptions=sum(request.preemptions for request in requests),
        busy=round(sum(machine.busy for machine in cluster.machines) / slot),
        stints=None,
        engines=_figures(requests, recording.session, weight, cluster, end * slot),
    )


def _figures(
    requests: list[Request], session: Ints, weight: Floats, cluster: Cluster, seconds: float
) -> EngineFigures:
    done = [request for request in requests if request.finished_at is not None]
    arrived = np.array([request.arrived_at for request in done])
    took = np.array([request.finished_at for request in done]) - arrived
    first_token = np.array([request.first_token_at for request in done]) - arrived
    area = float((weight[[request.buffer for request in done]] * took**2).sum() / 2)
    # Requests that all come at once have no span of their own.
    span = requests[-1].arrived_at - requests[0].arrived_at or float(took.max())
    waits = _session_waits(session[[request.row for request in done]], took)
    return EngineFigures(
        weighted_age_seconds=area / span,
        weighted_age_per_request=area / len(done),
        sessions=len(waits),
        session_wait_mean=float(waits.mean()) if len(waits) else None,
        completion_mean_seconds=float(took.mean()),
        completion_p50_seconds=float(np.quantile(took, 0.5)),
        completion_p99_seconds=float(np.quantile(took, 0.99)),
        completion_max_seconds=float(took.max()),
        first_token_mean=float(first_token.mean()),
        first_token_p50=float(np.quantile(first_token, 0.5)),
        first_token_p99=float(np.quantile(first_token, 0.99)),
        cache_hits=sum(request.cached for request in done) / sum(request.prompt for request in done),
        model_loads=sum(host.loads for host in {machine.host for machine in cluster.machines}),
        machines=[
            EngineUse(one.name, one.completed, min(1.0, one.busy / seconds)) for one in cluster.machines
        ],
    )


def _session_waits(session: Ints, took: Floats) -> Floats:
    """For each session of two or more calls, the sum of their times."""
    session, took = session[session != NONE], took[session != NONE]
    return np.bincount(session, took).astype(np.float64)[np.bincount(session) > 1]
