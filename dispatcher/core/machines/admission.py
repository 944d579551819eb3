"""Follows each agent's offers: the network that each may serve, and what the store must know of them."""

from collections import Counter
from collections.abc import Callable, Iterable

from msgspec.structs import replace

from dispatcher.beliefs.disk import Disk
from dispatcher.beliefs.slot_cache import SlotCache
from dispatcher.core.effects import AgentId, Enrol, EnrolledOffer, Enrolment, Judged, OffersChanged, Refusal
from dispatcher.core.entities import Agent, Network, Offer
from dispatcher.core.jobs.lifecycle import Lifecycle
from dispatcher.core.jobs.refusal import Refused
from dispatcher.core.machines.models import Models
from dispatcher.core.machines.paces import Paces
from dispatcher.core.machines.reconciler import Reconciler
from dispatcher.protocol.messages import EngineFacts, OfferReport, Report

# Names the network that an offer is to serve, or raises `Refused`. The offer waits while the name is empty,
# or is that of no network yet.
Rule = Callable[[AgentId, OfferReport], str]


class Admission:
    def __init__(self, jobs: Lifecycle, reconciler: Reconciler) -> None:
        self.rule: Rule = lambda agent, told: told.network
        self.models = Models(jobs.fleet.is_draining)
        self.paces = Paces()
        self.enrolling: Counter[AgentId] = Counter()  # enrolments on their way to the store
        self._jobs = jobs
        self._fleet = jobs.fleet
        self._reconciler = reconciler
        self._judged: dict[Offer, tuple[Network, Refusal | None]] = {}  # as last told

    def take_news(self, agent: Agent, report: Report, now: float) -> None:
        """Call it only if the report has `offers`, and we have the version that they follow."""
        changed = {told.id: told for told in report.offers or ()}
        if report.version != agent.version:
            agent.version = report.version
            self._jobs.outbox.contact(agent)  # or it would repeat the news until its next heartbeat
        staying = {*changed, *report.unchanged}
        gone = [offer for number, offer in agent.offers.items() if number not in staying]
        left = [offer.network for offer in gone]
        for offer in gone:
            self.remove(offer, now, f"agent {offer.name} no longer serves it", silent=False)
        offers = [one for told in changed.values() if (one := self._describe(agent, told, now))]
        if offers or gone:
            left += [network for offer in offers if (network := self._place(offer, now))]
            self._fleet.share_machines_of(agent)
            self._enrol_if_changed(agent)
            self.review(offers, left)
            self._jobs.effects.append(OffersChanged(agent.id))

    def apply_rule(self, now: float) -> None:
        """Call it when the rule or the networks have changed. A ghost's turn comes when it is in step."""
        offers = [offer for offer in self._fleet.offers if not offer.ghost]
        left = [network for offer in offers if (network := self._place(offer, now))]
        for agent in self._fleet.agents.values():
            self._enrol_if_changed(agent)
        self.review(offers, left)

    def review(self, offers: Iterable[Offer], left: Iterable[Network] = ()) -> None:
        """These offers have changed, and others have `left` these networks. That may affect their peers."""
        changed = dict.fromkeys(offers)
        networks = dict.fromkeys([*left, *(offer.network for offer in changed)])
        for network in networks:
            if network.generates:
                differing = self.models.refusals(network)
                for offer in network.offers:
                    if offer.refusal != differing.get(offer):
                        offer.refusal, changed[offer] = differing.get(offer), None
        for offer in changed:
            if self._judged.get(offer) != (offer.network, offer.refusal):
                self._announce(offer)
        self._reconciler.review(*changed)
        for network in networks:
            self._fleet.measure_contexts(network)

    def remove(self, offer: Offer, now: float, cause: str, silent: bool) -> None:
        """The offer has stopped all work. `review` its network afterwards."""
        for assignment in list(offer.assignments.values()):
            self._reconciler.lose(assignment, now, cause, silent)
        if not silent:
            self.models.stopped(offer, now)
        self._fleet.remove(offer)
        self._reconciler.forget(offer)
        self._judged.pop(offer, None)

    def evict(self, offer: Offer, now: float, cause: str) -> None:
        """Take its jobs from an offer that is no longer trusted, without waiting for it to stop them.

        A generation has no side effects, so it may go on elsewhere at once. Any other job waits until the
        agent's present lease is over, by when that has heard the order to drop it or has stopped by itself.
        """
        entries = [one.entry for one in offer.assignments.values() if one.entry and one.occupies]
        if offer.ghost:
            recovered = self._jobs.entries.values()
            entries += [one for one in recovered if one.in_doubt and one.job.network == offer.network.name]
        for assignment in offer.assignments.values():
            if (entry := assignment.entry) and entry.outcome is None:
                self._jobs.requeue(entry, assignment, now, cause)
        for entry in entries:
            if entry.outcome is None and entry.generation is None:
                self._jobs.hold(entry, offer.agent.expires_at)

    def _describe(self, agent: Agent, told: OfferReport, now: float) -> Offer | None:
        """Take in what the agent says of an offer. Returns the offer if more than its pace is new."""
        is_new = agent.ghost or told.id not in agent.offers
        offer = agent.offers.get(told.id) or self._fleet.add(agent, told)
        before = offer.told
        # Its places were set up for the first three. And an engine that is down is still what it was.
        offer.told = replace(
            told,
            name=before.name,
            engine=before.engine,
            machine=before.machine,
            facts=told.facts or before.facts,
        )
        if told.facts and told.facts != offer.engine.facts:
            offer.engine.describe(told.facts)
            offer.engine.machine.review(now)
            self.paces.restore(offer)
            self._describe_disk(offer, told.facts)
        if told.trouble:
            offer.engine.down_at = now
        if pace := told.tokens_per_second:
            offer.engine.tell_pace(pace)
            if before.tokens_per_second:
                offer.network.tokens_per_second, before = pace, replace(before, tokens_per_second=pace)
        return offer if is_new or offer.told != before else None

    def _describe_disk(self, offer: Offer, facts: EngineFacts) -> None:
        engine = offer.engine
        if not (facts.disk and isinstance(engine.cache, SlotCache)):
            engine.disk = None
            return
        # The files are the engine's, so any of its models can empty them, and they outlive its agent.
        place = " ".join((offer.agent.id.name, offer.told.engine, facts.disk.folder))
        engine.disk = engine.disk or Disk(self._jobs.files, place, facts.model, facts.disk)
        engine.disk.describe(place, facts.model, facts.disk)

    def _place(self, offer: Offer, now: float) -> Network | None:
        """Put the offer in the network that the rule names. Returns the one that it has left, if any."""
        before, told, refusal = offer.network, offer.told, None
        try:
            name = self.rule(offer.agent.id, told)
        except Refused as error:
            name, refusal = "", Refusal("not_allowed", str(error))
        exists = name in self._jobs.ranking.plan.system.spec.networks
        if name and name == told.network and not exists:
            refusal = Refusal("network_unknown", f"the daemon has no network named {name!r}")
        network = self._fleet.networks[name] if exists else self._fleet.nowhere
        if network is not before:
            self.evict(offer, now, f"agent {offer.name} no longer serves network {before.name!r}")
            self.models.stopped(offer, now)
            self._fleet.move(offer, network)
            self._reconciler.forget(offer)
        offer.refusal, offer.most_slots = refusal, max(offer.most_slots, told.slots)
        if exists and (told.facts or told.tokens_per_second):
            network.tokens_per_second = told.tokens_per_second or network.tokens_per_second
            self._jobs.note_engine(network)
        return None if network is before else before

    def _announce(self, offer: Offer) -> None:
        network, told = offer.network, offer.told
        self._judged[offer] = network, offer.refusal
        if offer.refusal:
            offer.agent.untold[offer] = None
            self._jobs.outbox.contact(offer.agent)
        if network.name or offer.refusal:
            name = network.name or told.network
            self._jobs.effects.append(Judged(offer.agent.id, offer.name, name, told.slots, offer.refusal))

    # The store

    def recover(self, agent: Agent, known: Enrolment, now: float) -> None:
        """An earlier daemon's agent. If the lease has been raised, the store must hear of that first."""
        agent.enrolment, is_current = known.offers, known.lease >= self._jobs.settings.lease
        for one in known.offers:
            told = OfferReport(one.id, one.slots, one.name, engine=one.engine, machine=one.machine)
            offer = self._fleet.add(agent, told)
            self._fleet.move(offer, self._fleet.network(one.network))
            offer.most_slots, offer.enrolled = one.slots, one.slots * is_current
            self._judged[offer] = offer.network, None
        self._fleet.set_ghost(agent, True)
        if not is_current:
            self._enrol(agent)

    def enrolled(self, agent_id: AgentId) -> None:
        self.enrolling[agent_id] -= 1
        # Only the last one counts: it replaces the others, and outlasts a forgetting that came between.
        if self.enrolling[agent_id] > 0:
            return
        del self.enrolling[agent_id]
        if agent := self._fleet.agents.get(agent_id):
            for one in agent.enrolment:
                agent.offers[one.id].enrolled = one.slots
            self._reconciler.review(*agent.offers.values())

    def _enrol_if_changed(self, agent: Agent) -> None:
        offers = tuple(_enrolled(offer) for offer in agent.offers.values() if offer.network.name)
        if offers != agent.enrolment:
            agent.enrolment = offers
            self._enrol(agent)

    def _enrol(self, agent: Agent) -> None:
        self.enrolling[agent.id] += 1
        self._jobs.effects.append(Enrol(Enrolment(agent.id, self._jobs.settings.lease, agent.enrolment)))


def _enrolled(offer: Offer) -> EnrolledOffer:
    """Its slots never fall here, since jobs that were started under the higher figure may still run."""
    told = offer.told
    return EnrolledOffer(told.id, told.name, offer.network.name, offer.most_slots, told.engine, told.machine)
