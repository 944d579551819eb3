"""Counters and histograms. Labels hold only fixed words, networks, and a bounded number of users."""

from typing import get_args

import prometheus_client
from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, ProcessCollector

from dispatcher.core.effects import Tokens
from dispatcher.core.jobs.job import FINISHED, Job
from dispatcher.core.jobs.refusal import Code
from dispatcher.core.jobs.tally import Tally

OTHERS = "__other__"  # in place of the users who have no series of their own

_JOB_SECONDS = (0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 25, 60, 150, 300, 900, 3600)
_QUICK_SECONDS = (0.0001, 0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 1, 5)


class Metrics:
    def __init__(self) -> None:
        prometheus_client.disable_created_metrics()  # type: ignore[no-untyped-call]
        registry = self.registry = CollectorRegistry()
        ProcessCollector(registry=registry)

        def counter(name: str, text: str, *labels: str) -> Counter:
            return Counter(f"dispatcher_{name}_total", text, labels, registry=registry)

        def histogram(name: str, text: str, buckets: tuple[float, ...], *labels: str) -> Histogram:
            return Histogram(f"dispatcher_{name}_seconds", text, labels, registry=registry, buckets=buckets)

        self._slots = counter("slots", "Slots that have passed.")
        self._weighted_age = counter(
            "weighted_age_slots", "Weight times age in slots, over all jobs and slots."
        )
        self.open_age = counter(
            "weighted_open_age_seconds", "Weight times age in seconds, over all open jobs and all time."
        )
        self._overruns = counter("slot_overruns", "Slot boundaries that were missed.")
        self._decision = histogram("decision", "Time to decide one slot.", _QUICK_SECONDS)
        self.round_trip = histogram(
            "command_round_trip", "From an order to its confirmation.", _QUICK_SECONDS
        )
        self.commit = histogram("store_commit", "Time for one durable write.", _QUICK_SECONDS)
        self.store_errors = counter("store_errors", "Writes that failed.")
        self.leases_expired = counter("agent_leases_expired", "Agents that stopped answering.")
        self.malformed = counter("malformed_messages", "Messages from agents that couldn't be read.")
        self.refused = counter("requests_refused", "HTTP requests that were turned down.", "reason")
        for code in get_args(Code):
            self.refused.labels(code)
        self.reload_ok = Gauge("dispatcher_config_reload_ok", "0 after a failed reload.", registry=registry)
        self.reload_ok.set(1)

        self.accepted = counter("jobs_accepted", "Jobs made durable.", "network")
        self.dropped = counter("jobs_dropped", "Requests that met a full buffer.", "network")
        self.finished = counter("jobs_finished", "Durable outcomes.", "network", "state")
        self.preemptions = counter("preemptions", "Running jobs that were paused.", "network")
        self.work_lost = counter(
            "work_lost_seconds", "Machine time that was spent again.", "network", "cause"
        )
        self.completion_age = histogram("completion_age", "Age of completed jobs.", _JOB_SECONDS, "network")
        self.wait = histogram("wait", "From submission to the first start.", _JOB_SECONDS, "network")
        self.first_token = histogram(
            "first_token", "From submission to a generation's first token.", _JOB_SECONDS, "network"
        )
        self.tokens = counter(
            "tokens", "Tokens of generations. `cached` is part of `prompt`.", "network", "kind"
        )
        self._user_tokens = counter(
            "user_tokens", "Tokens of finished requests, as in the report of usage.", "user", "kind"
        )
        self._users: set[str] = set()
        self._networks: dict[str, NetworkMetrics] = {}

    def network(self, name: str) -> "NetworkMetrics":
        if name not in self._networks:
            self._networks[name] = NetworkMetrics(self, name)
        return self._networks[name]

    def count_slots(self, slots: int, weighted_age: float, seconds: float) -> None:
        self._slots.inc(slots)
        self._weighted_age.inc(weighted_age)
        self._overruns.inc(slots - 1)
        self._decision.observe(seconds)

    def count_usage(self, user: str, tally: Tally, most_users: int) -> None:
        """The first users to finish a request have series of their own."""
        if not (tally.prompt_tokens or tally.output_tokens):
            return
        if len(self._users) < most_users:
            self._users.add(user)
        for kind in ("prompt", "cached", "output"):
            series = self._user_tokens.labels(user if user in self._users else OTHERS, kind)
            series.inc(getattr(tally, f"{kind}_tokens"))

    def count_outcome(self, job: Job) -> None:
        network = self.network(job.network)
        network.finished[job.state].inc()
        if job.state == "completed" and job.finished_at is not None:
            network.completion_age.observe(job.finished_at - job.submitted_at)


class NetworkMetrics:
    """One network's series. Making them at once gives rates a zero to start from."""

    def __init__(self, metrics: Metrics, name: str) -> None:
        self.accepted = metrics.accepted.labels(name)
        self.dropped = metrics.dropped.labels(name)
        self.finished = {state: metrics.finished.labels(name, state) for state in FINISHED}
        self.preemptions = metrics.preemptions.labels(name)
        self.work_lost = {
            cause: metrics.work_lost.labels(name, cause) for cause in ("preemption", "agent_lost")
        }
        self.completion_age = metrics.completion_age.labels(name)
        self.wait = metrics.wait.labels(name)
        self.first_token = metrics.first_token.labels(name)
        self._tokens = {kind: metrics.tokens.labels(name, kind) for kind in ("prompt", "cached", "output")}

    def count_tokens(self, tokens: Tokens) -> None:
        for kind, counter in self._tokens.items():
            if count := getattr(tokens, kind):
                counter.inc(count)
