"""The machines as operators see them: who is expected, who is here, and why the others aren't."""

import asyncio
import time
from collections import defaultdict
from collections.abc import Iterable
from typing import Any, Literal, NamedTuple

from dispatcher.core.effects import AgentGone, OffersChanged
from dispatcher.core.jobs.refusal import Refused
from dispatcher.core.views import Member
from dispatcher.daemon import saved_state
from dispatcher.daemon.loop.driver import Driver
from dispatcher.daemon.machines.memory import Memory, key_of
from dispatcher.daemon.machines.networks import Networks
from dispatcher.daemon.machines.roster import Roster
from dispatcher.daemon.mqtt.sessions import Sessions

State = Literal["serving", "partial", "unable", "draining", "absent", "invited"]
MISSING: tuple[State, ...] = ("unable", "absent", "invited")

_MOST_REMEMBERED = 1000  # past this, an agent that nobody listed is forgotten when it goes
_WRITE_SECONDS = 5.0
_RETURN_SECONDS, _POLL_SECONDS = 4.0, 0.02


class MachineView(NamedTuple):
    name: str
    source: Literal["joined", "config", "broker"]
    state: State
    reason: str | None
    models: list[str]
    draining: bool


class MachineService:
    def __init__(
        self, roster: Roster, sessions: Sessions, memory: Memory, networks: Networks, driver: Driver
    ) -> None:
        self._roster = roster
        self._sessions = sessions
        self._memory = memory
        self._networks = networks
        self._driver = driver
        self._views = driver.core.views
        self._expected_by = time.monotonic() + _RETURN_SECONDS
        self.secret_with_id, self.admit, self.serve = roster.secret_with_id, roster.admit, sessions.serve
        roster.on_revoked = self._cut_off
        driver.on_agents.append(self._note)

    @property
    def has_met_engines(self) -> bool:
        """Whether each of the config's engines has its networks, or has been found to be down."""
        here = self._members()
        return self._networks.is_current and all(
            self._memory.has_claims(engine.agent_name) or engine.agent_name in here
            for engine in self._networks.written.engines
        )

    async def until_back(self, network: str) -> None:
        """Just after a restart, a network's machines get a moment to report before it is asked about them."""
        while time.monotonic() < self._expected_by and network in self._memory.networks:
            if self._views.any_engine(network):
                return
            await asyncio.sleep(_POLL_SECONDS)

    def last_context(self, network: str) -> int | None:
        claims = self._memory.claims_on(network)
        return max((one.facts.context for one in claims if one.facts), default=0) or None

    def views(self) -> list[MachineView]:
        here, listed = self._members(), self._listed()
        names = {*here, *listed, *self._roster.machines, *self._memory.machines}
        return [self._view(name, here[name], listed.get(name)) for name in sorted(names)]

    def listed(self) -> list[dict[str, Any]]:
        return [view._asdict() for view in self.views()]

    async def invite(self, name: str, models: tuple[str, ...], expires_at: float) -> str:
        is_inside = name in self._networks.written.engine_names or name.startswith("sim-")
        if is_inside or (name in self._members() and not self._roster.has_joined(name)):
            raise Refused("conflict", f"the name {name!r} is for an agent that didn't join; choose another")
        return await self._roster.invite(name, models, expires_at)

    async def remove(self, name: str) -> None:
        if name not in self._roster.machines:
            if name in self._listed():
                raise Refused("conflict", f"the config names {name!r}; remove it there, and reload")
            if name in self._members():
                raise Refused(
                    "conflict", f"{name!r} is on the outside broker; stop it, or take its login away"
                )
            if name not in self._memory.machines:
                raise Refused("not_found", f"there is no machine named {name!r}")
        self._roster.remove(name)
        self._memory.forget(name)
        self._networks.save()
        self._driver.core.drain(name, False)
        self._driver.journal.save_metadata(saved_state.DRAINING, saved_state.encode(self._views.draining))
        if not await self._driver.journal.flush(_WRITE_SECONDS):
            raise Refused("unavailable", "it is cut off, but the store hasn't recorded that yet", 1.0)

    def _cut_off(self, name: str) -> None:
        self._sessions.cut_off(name)
        self._driver.core.remove(name, self._driver.clock.now())
        self._driver.wake()

    def _members(self) -> defaultdict[str, list[Member]]:
        """By machine. Simulated ones are left out."""
        members = defaultdict(list)
        for one in self._views.members():
            if not one.agent.name.startswith(f"sim-{one.network}-"):
                members[one.agent.name].append(one)
        return members

    def _listed(self) -> dict[str, list[str]]:
        """The machines that the config names, and the networks for which it does."""
        config = self._networks.written
        listed: dict[str, list[str]] = {engine.agent_name: [] for engine in config.engines}
        for network, settings in config.networks.items():
            for name in (*(settings.agents or ()), *(engine.agent_name for engine in settings.engines)):
                listed.setdefault(name, []).append(network)
        return listed

    def _note(self, change: OffersChanged | AgentGone) -> None:
        name, memory = change.agent.name, self._memory
        members = [one for one in self._views.members() if one.agent.name == name]
        if members:
            self._drop_withdrawn(name, members)
        elif name in self._networks.written.engine_names:
            pass  # its agent is part of the daemon, whose stop says nothing of the machine
        elif isinstance(change, AgentGone) and change.cause != "removed":
            seen, is_silent = memory.machines.get(name), change.cause == "lease_expired"
            # A stop was somebody's wish, but a network that only this agent makes should outlast it.
            matters = (
                seen
                and not seen.is_inside
                and (is_silent or any(one.is_by_model for one in seen.claims.values()))
            )
            is_expected = name in self._roster.machines or name in self._listed()
            if is_expected or (matters and len(memory.machines) <= _MOST_REMEMBERED):
                memory.note_parting(
                    name, f"it {'stopped answering' if is_silent else 'was stopped'} at {_when(time.time())}"
                )
            else:
                memory.forget(name)

    def _drop_withdrawn(self, name: str, members: list[Member]) -> None:
        """An engine that lists nothing is taken to be down, and to have what it had."""
        offers = [one.told for one in members if one.told]
        keys = set(map(key_of, offers))
        if name in self._memory.machines and any(told.model or told.network for told in offers):
            for key in list(self._memory.machines[name].claims):
                if key not in keys and (key[0], "", "") not in keys:
                    self._memory.drop(name, key)

    def _view(self, name: str, members: list[Member], listed_for: list[str] | None) -> MachineView:
        seen = self._memory.machines.get(name)
        models = sorted(
            {one.network for one in seen.claims.values()} if seen and seen.claims else listed_for or ()
        )
        source: Any = (
            "joined" if name in self._roster.machines else "broker" if listed_for is None else "config"
        )
        return MachineView(
            name, source, *self._condition(name, members), models, name in self._views.draining
        )

    def _condition(self, name: str, members: list[Member]) -> tuple[State, str | None]:
        if here := [one for one in members if one.state != "offline"]:
            return self._condition_of_present(name, here)
        if members:
            return "absent", members[0].reason
        machine, seen = self._roster.machines.get(name), self._memory.machines.get(name)
        if machine and machine.invitation and not machine.credential:
            if (expires_at := machine.invitation.expires_at) > time.time():
                return "invited", "it hasn't joined yet"
            return "invited", f"its token expired unused at {_when(expires_at)}"
        return "absent", (seen and seen.parting) or "it hasn't reported"

    def _condition_of_present(self, name: str, members: list[Member]) -> tuple[State, str | None]:
        working = {one.name: one.state for one in members if one.state in ("live", "draining")}
        troubled = [one for one in members if one.name not in working]
        if not working:
            return "unable", _reasons(name, troubled)
        if "live" not in working.values():
            return "draining", "it has been drained"
        # A model that it isn't allowed to serve has no claim, and is nothing to worry about.
        troubled = [
            one
            for one in troubled
            if one.told and (one.state != "refused" or self._memory.claim_of(name, key_of(one.told)))
        ]
        return ("partial", _reasons(name, troubled)) if troubled else ("serving", None)


def _reasons(machine: str, troubled: Iterable[Member]) -> str:
    """Each reason once, since an engine that is down gives the same for all its models."""
    names: defaultdict[str, list[str]] = defaultdict(list)
    for one in troubled:
        names[one.reason or "it fails job after job"].append(one.name.removesuffix(machine).removesuffix("@"))
    parts = [
        f"{offers[0]}{f' and {len(offers) - 1} more' * (len(offers) > 1)}: {reason}" if offers[0] else reason
        for reason, offers in list(names.items())[:3]
    ]
    return "; ".join(parts)


def _when(unix_time: float) -> str:
    return time.strftime("%Y-%m-%d %H:%M UTC", time.gmtime(unix_time))
