"""The whole system at a glance. Its size is bounded however many users there are."""

from collections import Counter
from itertools import takewhile
from operator import attrgetter
from typing import Any

from dispatcher.core.views import OfferView, RankedJob
from dispatcher.daemon.leadership import Leadership
from dispatcher.daemon.observation.activity import Activity
from dispatcher.daemon.observation.advice import advice
from dispatcher.daemon.observation.capacity import capacities
from dispatcher.daemon.observation.health import health

_JOBS_SHOWN = 50
_MACHINES_SHOWN = 50  # those in trouble first
_TIMELINE_SECONDS = 60
_MEAN_POINTS = 60
# Of an engine. These would tell a user of what others have in its cache.
_OF_THE_CACHE = (
    "residents",
    "resident_tokens",
    "room_tokens",
    "rereading",
    "reread_seconds",
    "advice",
    "bets",
    "disk",
)


def status(leader: Leadership, user: str | None) -> dict[str, Any]:
    """With `user`, others' work appears only in totals, and without names in the timeline."""
    config, activity, views = leader.config, leader.driver.activity, leader.driver.core.views
    now = leader.driver.clock.now()
    waiting = [job for job in views.jobs() if job.state != "running"]
    waiting_in = Counter(map(attrgetter("network"), waiting))
    own = waiting if user is None else [job for job in waiting if job.user == user]
    oldest = min(map(attrgetter("submitted_at"), own), default=None)
    recent = [value for _, value in list(activity.trend)[-_MEAN_POINTS:]]
    withheld = {} if user is None else {"cache_hits": None}
    offers = views.offers(now)
    in_all, by_network = capacities(config, offers)
    machines = sorted(leader.machines.views(), key=lambda one: not one.reason)
    return {
        "health": health(leader, machines, user is None, now),
        "clock": round(now, 3),
        "slot": config.slot,
        "policy": config.policy.name,
        "user": user,
        "budget": user and _budget(leader, user),
        "mqtt_connected": leader.mqtt.connected,
        "capacity": config.capacity or in_all.usable_capacity,
        **in_all._asdict(),
        "running": views.in_use,
        "waiting": len(waiting),
        "own_waiting": len(own),
        "oldest_waiting": None if oldest is None else round(now - oldest, 3),
        "weighted_age": sum(recent) / len(recent) if recent else None,
        "lower_bound": leader.planner.lower_bound,
        "networks": [
            {
                "name": name,
                "capacity": network.capacity or by_network[name].usable_capacity,
                **by_network[name]._asdict(),
                "running": view.in_use,
                "waiting": waiting_in[name],
                **activity.token_figures(name, now),
                **withheld,
            }
            for name, network in config.networks.items()
            if (view := views.network(name))
        ],
        "agents": [_agent(agent, user) for agent in offers],
        "machines": [one._asdict() for one in machines[:_MACHINES_SHOWN]],
        "machine_states": Counter(one.state for one in machines),
        "jobs": [_job(ranked, now) for ranked in views.top_jobs(user, _JOBS_SHOWN, now)],
        "timeline": _timeline(activity, user, now),
        "timeline_seconds": _timeline_seconds(activity, now),
        "trend": [[round(moment - now, 3), value] for moment, value in activity.trend],
    }


def _budget(leader: Leadership, user: str) -> dict[str, Any]:
    limits = leader.config.limits_of(user).model_dump(include={"daily_tokens", "past_budget"})
    return {**limits, "tokens_today": round(leader.quotas.spent_today(user))}


def _agent(offer: OfferView, user: str | None) -> dict[str, Any]:
    fields, told = offer._asdict(), offer.told
    del fields["agent"], fields["told"]
    engine = offer.engine and {**offer.engine._asdict(), "advice": advice(offer.engine)}
    if engine and offer.engine:
        engine["bets"] = {bet: account._asdict() for bet, account in offer.engine.bets.items()}
        engine["disk"] = offer.engine.disk and offer.engine.disk._asdict()
    if engine and user is not None:
        engine |= dict.fromkeys(_OF_THE_CACHE)
    machine = (told and told.machine) or None
    return {**fields, "slots": told.slots if told else 0, "machine": machine, "engine": engine}


def _job(ranked: RankedJob, now: float) -> dict[str, Any]:
    job = ranked.job
    return {
        "id": job.id,
        "user": job.user,
        "network": job.network,
        "state": job.state,
        "agent": job.agent,
        "weight": ranked.weight,
        "age": round(now - job.submitted_at, 3),
        "processed": round(ranked.processed, 3),
        "preemptions": job.preemptions,
        "index": ranked.index_value,
    }


def _timeline(activity: Activity, user: str | None, now: float) -> list[dict[str, Any]]:
    """Times are seconds from now, so the viewer's clock doesn't matter."""

    def offset(moment: float) -> float:
        # Rounded like `clock`, so that the sum of the two is the same in every answer.
        return round(round(moment, 3) - round(now, 3), 3)

    closed = takewhile(lambda span: now - (span.end or now) < _TIMELINE_SECONDS, reversed(activity.closed))
    return [
        {
            "number": span.number,
            "job": span.job if user in (None, span.user) else None,
            "user": span.user if user in (None, span.user) else None,
            "network": span.network,
            "agent": span.agent,
            "start": offset(span.start),
            "end": None if span.end is None else offset(span.end),
            "cause": span.cause,
        }
        for span in (*activity.open.values(), *closed)
    ]


def _timeline_seconds(activity: Activity, now: float) -> float:
    """How far back the timeline is complete. On a busy system, spans are forgotten sooner."""
    if len(activity.closed) != activity.closed.maxlen:
        return _TIMELINE_SECONDS
    return min(_TIMELINE_SECONDS, round(now - (activity.closed[0].end or now), 3))
