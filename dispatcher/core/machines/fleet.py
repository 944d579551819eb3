"""Agents and their offers, and the places that their jobs fill."""

import itertools
import math
from collections import Counter
from collections.abc import Hashable, Iterable, Iterator

from dispatcher.beliefs.engine import Engine
from dispatcher.beliefs.machine import Loads, Machine
from dispatcher.core.effects import AgentId
from dispatcher.core.entities import Agent, Assignment, Crowdings, EngineName, Network, Offer
from dispatcher.core.machines.places import NOWHERE, SERVER, Places
from dispatcher.core.transitions import (
    OCCUPYING,
    STOPPING,
    Decision,
    Sighting,
    State,
    after_decision,
    after_sighting,
)
from dispatcher.protocol.messages import OfferReport
from policies.system import SystemSpec

_PAUSE_PATIENCE = 0.1  # of the lease; after that a job that won't pause no longer counts as making way


class Fleet:
    def __init__(self) -> None:
        self.places = Places()
        self.networks: dict[str, Network] = {}
        self.nowhere = self._new_network("", NOWHERE)  # for the offers that serve no network
        self.agents: dict[AgentId, Agent] = {}
        self.offers: dict[Offer, None] = {}
        self.draining: set[str] = set()  # the names of agents, or of single offers
        self.pausing: dict[Assignment, None] = {}  # told to pause, and still running
        self.overcounted: dict[int, int] = {}  # by group: ghosts' slots that can't all be in use
        self._ghost_slots: dict[Agent, int] = {}  # the most jobs that each could be running
        self._machines: dict[Hashable, list[Offer]] = {}
        self._loads = Loads()
        self._engines = itertools.count()

    # Networks

    def resize(self, spec: SystemSpec) -> None:
        self.places.size[SERVER] = spec.capacity
        for network in self.networks.values():
            self.places.size[network.group] = 0
        for name, settings in spec.networks.items():
            self.places.size[self.network(name).group] = settings.capacity
        self._discount_ghosts()

    def network(self, name: str) -> Network:
        if name not in self.networks:
            self.networks[name] = self._new_network(name, SERVER)
        return self.networks[name]

    def _new_network(self, name: str, parent: int) -> Network:
        group = self.places.add(parent)
        return Network(name, group, self.places.add(group))

    def measure_contexts(self, network: Network) -> None:
        """Bring `network.contexts` up to date."""
        if not network.generates:
            return
        staying = [offer for offer in network.offers if not (offer.refusal or self.is_draining(offer))]
        # An offer whose engine has never been up has no context to wait for.
        known = [offer.engine.context for offer in staying if offer.pooled or offer.facts] or [math.inf]
        usable = [offer.engine.context for offer in staying if offer.pooled] or known
        network.contexts = min(usable), max(usable), max(known)

    # Offers

    def add(self, agent: Agent, told: OfferReport) -> Offer:
        """A new offer, which serves no network yet."""
        machine_key = _machine_key(agent, told)
        machine = self._machines.setdefault(machine_key, [])
        engine_key = machine_key, (told.engine if told.engine or told.machine else told.id)
        host = next((one.engine.machine for one in machine if one.engine_key == engine_key), None)
        name = f"{told.name}@{agent.id.name}" if told.name else agent.id.name
        engine = Engine(EngineName(name, next(self._engines)), host or Machine(self._loads))
        group = self.places.add(self.nowhere.group)
        offer = agent.offers[told.id] = Offer(
            agent, told, name, self.nowhere, group, engine, engine_key, machine
        )
        self.offers[offer] = self.nowhere.offers[offer] = None
        machine.append(offer)
        self.share(machine, [offer])
        return offer

    def move(self, offer: Offer, network: Network) -> None:
        """It takes no jobs in its new network until it is enrolled there."""
        offer.enrolled = offer.most_slots = 0
        self.review(offer)
        if offer.ghost:
            self._set_ghost(offer, 0)
            self.share(offer.machine, offer.machine)
        del offer.network.offers[offer]
        offer.network, network.offers[offer] = network, None
        self.places.move(offer.group, network.group)

    def remove(self, offer: Offer) -> None:
        """It must have no assignments left."""
        self.move(offer, self.nowhere)
        self.places.remove(offer.group)
        del self.offers[offer], self.nowhere.offers[offer], offer.agent.offers[offer.told.id]
        offer.machine.remove(offer)
        if offer.shares_engine:
            offer.engine.machine.forget(offer.engine.model)
        if not offer.machine:
            del self._machines[_machine_key(offer.agent, offer.told)]

    def is_draining(self, offer: Offer) -> bool:
        return offer.name in self.draining or offer.agent.id.name in self.draining

    def review(self, offer: Offer) -> bool:
        """Bring the offer's capacity in line with its condition, and say whether that changed."""
        agent = offer.agent
        is_linked = agent.in_step and agent.accepting and agent.online
        usable = is_linked and offer.enrolled > 0 and not (offer.told.trouble or offer.refusal)
        pooled = usable and not self.is_draining(offer) and not offer.health.resting
        size = offer.places if usable else 0
        if (usable, pooled, size) == (offer.usable, offer.pooled, self.places.size[offer.group]):
            return False
        network = offer.network
        self.places.move(offer.group, network.pool if pooled else network.group)
        offer.usable, offer.pooled = usable, pooled
        self._resize(offer, size)
        return True

    def share(self, machine: list[Offer], offers: Iterable[Offer]) -> None:
        """A place that one of an engine's offers takes is lost to the others. Tell `offers` of that."""
        used, haunted = self.places.used, set()
        on_engine: dict[Hashable, int] = {}
        of_model: dict[Hashable, int] = {}
        for one in machine:
            if count := used[one.group]:
                on_engine[one.engine_key] = on_engine.get(one.engine_key, 0) + count
                of_model[one.engine_key, one.model] = of_model.get((one.engine_key, one.model), 0) + count
                if one.ghost:
                    haunted.add(one.engine_key)
        for one in offers:
            own = used[one.group]
            one.lent = on_engine.get(one.engine_key, 0) - own
            if haunted and one.engine_key in haunted:
                one.lent = max(0, min(one.lent, one.told.slots - one.found))
            one.lent_alike = one.lent and min(one.lent, of_model.get((one.engine_key, one.model), 0) - own)
            if one.usable:
                self._resize(one, one.places)

    def _resize(self, offer: Offer, size: int) -> None:
        self.places.size[offer.group] = size
        self.places.size[offer.network.pool] += size * offer.pooled - offer.offered
        offer.offered = size * offer.pooled
        self._note_idleness(offer)

    def _note_idleness(self, offer: Offer) -> None:
        if offer.pooled and self.places.free(offer.group) > 0:
            offer.network.idle[offer] = None
        else:
            offer.network.idle.pop(offer, None)

    # An earlier daemon's agents

    def set_ghost(self, agent: Agent, ghost: bool) -> None:
        """Until a ghost is in step, all the slots that it was enrolled with count as busy."""
        agent.ghost, engines = ghost, Counter[Hashable]()
        for offer in agent.offers.values():
            self._set_ghost(offer, offer.most_slots * ghost)
            engines[offer.engine_key] = max(engines[offer.engine_key], offer.ghost)
        if ghost:
            self._ghost_slots[agent] = engines.total()
        else:
            del self._ghost_slots[agent]
        self._discount_ghosts()
        self.share_machines_of(agent)

    def share_machines_of(self, agent: Agent) -> None:
        for machine in {id(offer.machine): offer.machine for offer in agent.offers.values()}.values():
            self.share(machine, machine)

    def _set_ghost(self, offer: Offer, slots: int) -> None:
        if slots != offer.ghost:
            offer.network.ghost_slots += slots - offer.ghost
            offer.network.found += offer.found
            self.places.take(offer.group, slots - offer.ghost)
            offer.ghost = slots

    def _discount_ghosts(self) -> None:
        """The last daemon kept to the capacities, so ghosts can't hold places where jobs were found running.

        Those places can therefore change hands, and preemption goes on. And the slots that an engine's models
        share count in each of their networks, but only once for the server.
        """
        for group, counted, possible, found in self._ghost_counts():
            excess = counted - min(possible, max(0, self.places.size[group] - found))
            self.places.used[group] -= excess - self.overcounted.get(group, 0)
            self.overcounted[group] = excess

    def _ghost_counts(self) -> Iterator[tuple[int, int, int, int]]:
        networks = self.networks.values()
        for network in networks:
            yield network.group, network.ghost_slots, network.ghost_slots, network.found
        counted = sum(network.ghost_slots for network in networks)
        possible = min(counted, sum(self._ghost_slots.values()))
        yield SERVER, counted, possible, sum(network.found for network in networks)

    # Assignments

    def assign(self, assignment: Assignment) -> None:
        """It replaces any copy of the job that the agent has, which by then holds no place."""
        offer, job_id = assignment.offer, assignment.job_id
        if (copy := offer.agent.assignments.get(job_id)) and copy.offer is not offer:
            del copy.offer.assignments[job_id]
        offer.assignments[job_id] = offer.agent.assignments[job_id] = assignment

    def decide(self, assignment: Assignment, decision: Decision) -> None:
        self._become(assignment, after_decision(assignment.state, decision))

    def observe(self, assignment: Assignment, sighting: Sighting, now: float) -> None:
        offer, job_id = assignment.offer, assignment.job_id
        if (state := after_sighting(assignment.state, sighting)) == assignment.state:
            return
        self._become(assignment, state)
        if state not in OCCUPYING and offer.engine.runs:
            offer.engine.stop(job_id, now)
        if state == "gone":
            del offer.assignments[job_id], offer.agent.assignments[job_id]

    def making_way(self, now: float, lease: float) -> list[Assignment]:
        """The jobs whose places are about to come free."""
        recent = now - _PAUSE_PATIENCE * lease
        return [one for one in self.pausing if one.ordered_at >= recent and one.offer.usable]

    def _become(self, assignment: Assignment, state: State) -> None:
        offer, change = assignment.offer, (state in OCCUPYING) - (assignment.state in OCCUPYING)
        assignment.state = state
        if state in STOPPING:
            self.pausing[assignment] = None
        elif self.pausing and state != "dropping":  # which frees the place just as well
            self.pausing.pop(assignment, None)
        if not change:
            return
        self.places.take(offer.group, change)
        if len(offer.machine) > 1:
            self.share(offer.machine, offer.machine)
        self._note_idleness(offer)
        if change > 0:
            self._note_company(assignment)

    def _note_company(self, assignment: Assignment) -> None:
        offer, used = assignment.offer, self.places.used
        assignment.crowdings, on_engine = offer.crowdings, used[offer.group] + offer.lent
        if on_engine > 1 or sum(used[one.group] for one in offer.machine) > 1:
            for one in offer.machine:
                is_crowded = on_engine > 1 and one.engine_key == offer.engine_key
                one.crowdings = Crowdings(one.crowdings.engine + is_crowded, one.crowdings.machine + 1)
                one.most_used = max(one.most_used, on_engine * is_crowded)


def _machine_key(agent: Agent, told: OfferReport) -> Hashable:
    """An engine outlives its agent, so it is the same engine to a later agent of that name."""
    return told.machine or ((agent.id.name,) if told.engine else agent.id)
