"""Makes networks from the models that agents offer, and says which agent may serve which."""

import asyncio
import contextlib
import logging
from collections import Counter, deque
from collections.abc import Awaitable, Callable, Collection

from dispatcher.config.daemon import Config
from dispatcher.config.engine import plain_name
from dispatcher.config.names import listed_name, matches
from dispatcher.core.effects import AgentId
from dispatcher.core.jobs.refusal import Refused
from dispatcher.daemon.loop.driver import Driver
from dispatcher.daemon.machines import naming
from dispatcher.daemon.machines.memory import Claim, Memory, key_of
from dispatcher.daemon.machines.roster import Roster
from dispatcher.protocol.messages import EngineFacts, OfferReport
from policies.base import PolicyError

log = logging.getLogger(__name__)

_RETRY_SECONDS = 1.0
_MOST_FORMER = 1000


def with_networks(
    config: Config, memory: Memory, busy: Collection[str], former: Collection[str] = ()
) -> Config:
    """The config, with a network for each model that a machine has or had, and for the `busy` ones."""
    claims = {
        name: [one for one in memory.claims_on(name) if one.is_by_model] for name in sorted(memory.networks)
    }
    aliases = {name: {alias for one in own for alias in one.aliases} for name, own in claims.items() if own}
    uses = Counter(alias for own in aliases.values() for alias in own)
    # An alias that two models share means neither.
    models = {name: [alias for alias in own if uses[alias] == 1] for name, own in aliases.items()}
    # An engine that has never answered may serve another model, whose requests must not go astray.
    is_complete = all(memory.has_claims(engine.agent_name) for engine in config.engines)
    is_lone = is_complete and len({*models, *config.networks}) == len(models) == 1 and not config.is_spelt_out
    lone = next(iter(models)) if is_lone else None
    return config.with_models({name: [] for name in sorted(busy)} | models, former, lone)


class Networks:
    def __init__(
        self,
        written: Config,
        memory: Memory,
        roster: Roster,
        driver: Driver,
        is_inside: Callable[[AgentId, str], bool],
        with_users: Callable[[Config], Config],
        apply: Callable[[Config], Awaitable[None]],
    ) -> None:
        """`written` is the file's config. `apply` puts a config with its users and networks into force."""
        self.written = written
        self.is_current = True  # the config in force has all that the machines have told
        self._memory = memory
        self._roster = roster
        self._driver = driver
        self._is_inside = is_inside
        self._with_users = with_users
        self._apply = apply
        self._names: set[str] = set()  # that models have
        self._former: deque[str] = deque(maxlen=_MOST_FORMER)  # that they had
        self._changed = asyncio.Event()
        self._changing = asyncio.Lock()
        memory.on_change = self.note_change

    def rule(self, agent: AgentId, told: OfferReport) -> str:
        """The core's question about each offer. An empty name leaves the offer waiting."""
        is_described = told.model and (told.facts or not told.trouble)
        if not (told.network or is_described or self._memory.claim_of(agent.name, key_of(told))):
            return ""
        network = told.network or naming.network_for(agent.name, told, self.written, self._memory)
        try:
            self._check(agent, told, network)
        except Refused:
            self._memory.drop(agent.name, key_of(told))
            raise
        if not agent.name.startswith(f"sim-{network}-"):
            self._memory.claim(
                agent.name, self._claim(agent.name, told, network), self._is_inside(agent, network)
            )
        return network

    async def reconfigure(self, written: Config) -> None:
        """Raises `Refused` or `PolicyError`, and then nothing has changed."""
        async with self._changing:
            await self._apply(self._config(written))
            self.written = written
            self._driver.core.admit_by(self.rule, self._driver.clock.now())
            self._driver.wake()
            self.note_change()

    async def refresh(self) -> None:
        """Put a change of users into force now. Should that fail, `run` tries again and says why."""
        with contextlib.suppress(Refused, PolicyError):
            async with self._changing:
                await self._apply(self._config(self.written))

    async def run(self) -> None:
        while True:
            self._changed.clear()
            self.save()
            try:
                async with self._changing:
                    await self._apply(config := self._config(self.written))
                # A network whose model has gone lingers while it has jobs, and nothing says when they end.
                is_final = config.networks.keys() <= {*self._memory.networks, *self.written.networks}
            except (Refused, PolicyError) as error:
                log.warning("networks_unchanged", extra={"reason": str(error)})
                is_final = False
            self.is_current = not self._changed.is_set()
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(None if is_final else _RETRY_SECONDS):
                    await self._changed.wait()

    def save(self) -> None:
        for key, value in self._memory.take_unsaved():
            self._driver.journal.save_metadata(key, value)

    def note_change(self) -> None:
        self.is_current = False
        self._changed.set()

    def _config(self, written: Config) -> Config:
        views, memory = self._driver.core.views, self._memory
        made = views.plan.system.spec.networks.keys() - self.written.networks.keys()
        unclaimed = made.difference(memory.networks)
        busy = {job.network for job in views.oldest_jobs() if job.network in unclaimed} if unclaimed else ()
        names = {name for one in memory.networks for claim in memory.claims_on(one) for name in claim.aliases}
        self._former += self._names - names
        self._names = names
        return with_networks(self._with_users(written), memory, busy, self._former)

    def _check(self, agent: AgentId, told: OfferReport, network: str) -> None:
        if self._roster.has_joined(agent.name):
            if told.machine:
                raise Refused(
                    "forbidden", "a joined machine can't share another's slots by naming a `machine`"
                )
            if not self._may_serve(agent.name, network):
                raise Refused("forbidden", f"its invitation doesn't include {network!r}")
        listed = self.written.networks[network].agents if network in self.written.networks else None
        if listed is not None and agent.name not in listed and not self._is_inside(agent, network):
            raise Refused("forbidden", f"add it to networks.{network}.agents, if it should serve there")

    def _may_serve(self, machine: str, name: str) -> bool:
        limits = self._roster.machines[machine].models if self._roster.has_joined(machine) else ()
        return not limits or any(matches(plain_name(one), plain_name(name)) for one in limits)

    def _claim(self, machine: str, told: OfferReport, network: str) -> Claim:
        key = key_of(told)
        if told.network:
            return Claim(key, network)
        before = self._memory.claim_of(machine, key)
        if not told.facts and before and before.network == network:
            return before
        if network != listed_name(told.model) and not (before and before.network == network):
            details = {"machine": machine, "model": told.model, "network": network}
            is_clash = listed_name(told.model) in self._memory.networks
            log.log(logging.WARNING if is_clash else logging.INFO, "model_named_differently", extra=details)
        # An alias draws requests just as a name does, so an invitation's limits cover it too.
        aliases = tuple(
            one for one in (network, *naming.other_names(machine, told)) if self._may_serve(machine, one)
        )
        return Claim(
            key,
            network,
            aliases,
            told.facts and EngineFacts(told.facts.model, told.facts.context, weights=told.facts.weights),
        )
