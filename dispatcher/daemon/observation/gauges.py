"""The metrics that are read off the core at each scrape."""

import heapq
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import get_args

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from dispatcher.config.daemon import Config
from dispatcher.core.jobs.job import OPEN
from dispatcher.core.views import BetView, EngineView, OfferState, OfferView, Views
from dispatcher.daemon.leadership import Leadership
from dispatcher.daemon.machines.service import MISSING, MachineView
from dispatcher.daemon.observation.advice import more_cache
from dispatcher.daemon.observation.capacity import capacities
from dispatcher.daemon.observation.metrics import OTHERS
from dispatcher.plan.snapshot import Bet

_MOST_UNLISTED = 100
_MOST_ENGINES = 1000
_UNLISTED_KEPT_SECONDS = 3600

# Each gauge's name after `dispatcher_engine_`, its field of `EngineView`, and its help.
_ENGINE_GAUGES = (
    (
        "price",
        "price",
        "What a second's delay to an engine's jobs costs: their weights times their final ages.",
    ),
    ("read_tokens_per_second", "read_tokens_per_second", "How fast an engine reads prompts."),
    (
        "write_tokens_per_second",
        "write_tokens_per_second",
        "How fast it writes one answer, beside its others.",
    ),
    ("held_calls", "held", "Calls that wait for room in an engine's cache."),
    (
        "resident_sessions",
        "residents",
        "Sessions in its cache, each counted by the chance that it returns soon.",
    ),
    ("resident_tokens", "resident_tokens", "The tokens of those sessions, counted in the same way."),
    ("room_slots", "room_slots", "Its slots, if it keeps one conversation in each."),
    ("room_tokens", "room_tokens", "The tokens that its cache holds, beyond any such slots."),
)
# The same after `dispatcher_engine_disk_`, where each name is a field of `DiskView`.
_DISK_FIGURES: tuple[tuple[type[CounterMetricFamily | GaugeMetricFamily], str, str], ...] = (
    (CounterMetricFamily, "saves", "Sessions that an engine has saved."),
    (CounterMetricFamily, "restores", "Sessions that it has restored."),
    (CounterMetricFamily, "failures", "Saves, restores and emptyings of files that failed."),
    (CounterMetricFamily, "bytes_written", "The bytes of its saves."),
    (CounterMetricFamily, "bytes_read", "The bytes of its restores."),
    (CounterMetricFamily, "spared_tokens", "The prompt tokens that restores have spared it reading."),
    (CounterMetricFamily, "spared_seconds", "The time that those would have taken."),
    (GaugeMetricFamily, "files", "The files that it has written and that hold a session now."),
    (GaugeMetricFamily, "bytes_kept", "The bytes in its files."),
)

Key = tuple[str, str]


class Gauges(Collector):
    def __init__(self, active_leader: Callable[[], Leadership | None]) -> None:
        self._active_leader = active_leader
        self._config: Config | None = None
        self._listed: list[Key] = []
        self._unlisted: dict[Key, float] = {}  # when each last had a job

    def collect(self) -> Iterator[Metric]:
        leader = self._active_leader()
        yield _gauge("leader", "1 on the active daemon, 0 on a standby.", leader is not None)
        if leader is None:
            return
        config, views, now = leader.config, leader.driver.core.views, leader.driver.clock.now()
        yield _gauge("mqtt_connected", "1 while the broker is reachable.", leader.mqtt.connected)
        yield _gauge("slot_seconds", "The length of a slot.", config.slot)
        if (bound := leader.planner.lower_bound) is not None:
            yield _gauge("lower_bound_slots", "In the model, no policy has a lower weighted age.", bound)
        agents = views.offers(now)
        capacity = config.capacity or capacities(config, agents)[0].usable_capacity
        yield _gauge("capacity", "Jobs allowed in service over all networks.", capacity)
        machines = leader.machines.views()[:_MOST_ENGINES]
        yield from _by_network(config, views, agents, machines)
        yield from _by_machine(machines)
        yield from _by_engine(agents)
        ages = self._ages(config, views, now)
        yield _labelled(
            "job_age_seconds", "Age of each user's oldest open job.", ("network", "user"), ages.items()
        )

    def _ages(self, config: Config, views: Views, now: float) -> dict[Key, float]:
        """The heaviest listed users have series, then a few unlisted ones. The rest share their maximum."""
        budget = config.limits.metric_users
        if config is not self._config:
            self._config = config
            weights = {key: profile.weight for key, profile in views.plan.system.buffers.items()}
            self._listed = heapq.nlargest(budget, weights, key=weights.__getitem__)
            self._unlisted.clear()
        self._unlisted = {key: at for key, at in self._unlisted.items() if now - at < _UNLISTED_KEPT_SECONDS}
        room = min(_MOST_UNLISTED, budget - len(self._listed))
        ages = dict.fromkeys([*self._listed, *self._unlisted], 0.0)
        for job in views.oldest_jobs():
            key = job.network, job.user
            if key in self._unlisted or (key not in ages and len(self._unlisted) < room):
                self._unlisted[key] = now
            elif key not in ages:
                key = key[0], OTHERS
            ages[key] = max(ages.get(key, 0.0), now - job.submitted_at)
        return ages


def _by_network(
    config: Config, views: Views, known: list[OfferView], machines: list[MachineView]
) -> Iterator[GaugeMetricFamily]:
    names = {name: view for name in config.networks if (view := views.network(name))}
    jobs = Counter((job.network, job.state) for job in views.jobs())
    agents: Counter[Key] = Counter((agent.network, agent.state) for agent in known)
    leased = {agent.agent.name for agent in known}
    agents.update((name, "absent") for one in machines if one.name not in leased for name in one.models)
    yield _labelled(
        "jobs",
        "Open jobs.",
        ("network", "state"),
        (((name, kind), jobs[name, kind]) for name in names for kind in OPEN),
    )
    yield _labelled(
        "agents",
        "Agents with a lease, and those that are remembered and absent.",
        ("network", "state"),
        (((name, kind), agents[name, kind]) for name in names for kind in (*get_args(OfferState), "absent")),
    )
    yield _labelled(
        "network_in_use",
        "Places that are taken.",
        ("network",),
        (((name,), view.in_use) for name, view in names.items()),
    )
    yield _labelled(
        "network_capacity",
        "The lower of the network's setting and its live agents' slots.",
        ("network",),
        (((name,), view.usable_capacity) for name, view in names.items()),
    )


def _by_machine(machines: list[MachineView]) -> Iterator[GaugeMetricFamily]:
    yield _labelled(
        "machine_up",
        "0 while a machine is absent, invited or unable to serve.",
        ("machine",),
        (((one.name,), one.state not in MISSING) for one in machines),
    )
    yield _labelled(
        "machine_info",
        "Always 1. The labels give a machine's state, and the reason unless it is serving.",
        ("machine", "state", "reason"),
        (((one.name, one.state, one.reason or ""), 1) for one in machines),
    )


def _by_engine(agents: list[OfferView]) -> Iterator[Metric]:
    # A restarted agent shares its name with its former self for a while, and series must not repeat.
    engines = {
        (agent.network, agent.name): agent.engine
        for agent in agents[:_MOST_ENGINES]
        if agent.engine and agent.state != "offline"
    }
    labels = ("network", "agent")
    for name, field, text in _ENGINE_GAUGES:
        samples = ((key, getattr(engine, field)) for key, engine in engines.items())
        yield _labelled(f"engine_{name}", text, labels, (one for one in samples if one[1] is not None))
    yield _labelled(
        "engine_info",
        "Always 1. The labels give an engine's kind, and how to give it more cache.",
        (*labels, "kind", "more_cache"),
        (((*key, engine.kind, more_cache(engine)), 1) for key, engine in engines.items()),
    )
    reread = CounterMetricFamily(
        "dispatcher_engine_reread_seconds",
        "An engine's time on tokens that had been read before.",
        labels=labels,
    )
    for key, engine in engines.items():
        reread.add_metric(key, engine.reread_seconds)
    yield reread
    yield from _bets(engines)
    disks = {key: engine.disk for key, engine in engines.items() if engine.disk}
    for family, field, text in _DISK_FIGURES:
        metric = family(f"dispatcher_engine_disk_{field}", text, labels=labels)
        for key, disk in disks.items():
            metric.add_metric(key, getattr(disk, field))
        yield metric


def _bets(engines: Mapping[Key, EngineView]) -> Iterator[Metric]:
    labels = ("network", "agent", "bet")
    # A counter that appeared only with its first bet would lose that bet in every rate.
    unmade = dict.fromkeys(get_args(Bet), BetView(cost=0.0, saved=0.0, stopped=False))
    accounts = {
        (*key, bet): one for key, engine in engines.items() for bet, one in (unmade | engine.bets).items()
    }
    for field in ("cost", "saved"):
        text = f"The weighted age that a kind of bet has {field} on an engine, in seconds squared."
        counter = CounterMetricFamily(f"dispatcher_engine_bet_{field}", text, labels=labels)
        for key, account in accounts.items():
            counter.add_metric(key, getattr(account, field))
        yield counter
    stopped = ((key, account.stopped) for key, account in accounts.items())
    yield _labelled("engine_bet_stopped", "1 while a kind of bet is stopped for losing.", labels, stopped)


def _gauge(name: str, text: str, value: float) -> GaugeMetricFamily:
    return GaugeMetricFamily(f"dispatcher_{name}", text, value=float(value))


def _labelled(
    name: str, text: str, labels: Sequence[str], samples: Iterable[tuple[Sequence[str], float]]
) -> GaugeMetricFamily:
    family = GaugeMetricFamily(f"dispatcher_{name}", text, labels=labels)
    for values, value in samples:
        family.add_metric(values, value)
    return family
