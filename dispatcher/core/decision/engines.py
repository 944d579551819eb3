"""The engines' part of a snapshot: those of some networks, their places, and how they share machines."""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Mapping

from dispatcher.beliefs import outlook
from dispatcher.beliefs.machine import Machine
from dispatcher.beliefs.outlook import Typical
from dispatcher.beliefs.run import Run
from dispatcher.core.entities import Network, Offer
from dispatcher.core.machines.fleet import Fleet
from dispatcher.core.machines.places import SERVER
from dispatcher.plan.snapshot import TYPICAL, Engine, Queue


def limits_of(offer: Offer) -> tuple[Hashable, ...]:
    """The places that one of its jobs takes, its own first."""
    if offer.shares_engine:
        return (offer.engine_key, offer.model), offer.group, offer.engine_key, offer.network.group, SERVER
    return offer.group, offer.network.group, SERVER


class Engines:
    def __init__(self, fleet: Fleet, networks: Iterable[Network], now: float) -> None:
        self.by_name: dict[Hashable, Engine] = {}
        self.offers: dict[Hashable, Offer] = {}  # by the names of their engines
        self.taking_jobs: dict[Network, list[Offer]] = {}
        self.typical: dict[Network, Typical] = {}
        self.lines: dict[Network, str] = {}  # networks that share machines have the name of one of them
        self.places: dict[Hashable, int] = {}
        self._fleet, self._now = fleet, now
        self._machines: defaultdict[Machine, list[Offer]] = defaultdict(list)
        self._prefills: dict[Offer, dict[Run, float]] = {}
        for network in networks:
            if network.generates:
                self._add_network(network)
        for offers in list(self._machines.values()):
            self._share_machine(offers)

    def described(self, queues: Mapping[str, Queue]) -> list[Engine]:
        """Each engine, with what a load on its machine would mean for the requests in these queues."""
        for machine, offers in self._machines.items():
            if all(self.by_name[offer.engine.name].loaded for offer in offers):
                continue
            for offer in offers:
                engine, peers = offer.engine, self.taking_jobs.get(offer.network, ())
                rivals = [one.engine for one in offers if one.engine.model != engine.model]
                copies = sum(self.by_name[peer.engine.name].loaded for peer in peers)
                own = self.by_name[engine.name]
                self.by_name[engine.name] = own._replace(
                    excludes={
                        one.name: chance
                        for one in rivals
                        if (chance := machine.excludes(engine.model, one.model, self._now))
                    },
                    arrivals=outlook.arrivals(engine, self._now),
                    unsaved=outlook.unsaved(engine, self._now),
                    queued_rate=queues.get(offer.network.name, Queue()).rate / max(1, copies),
                    # A probe never unloads a model.
                    wants_probe=own.wants_probe and (own.loaded or not any(one.is_loaded for one in rivals)),
                )
        return list(self.by_name.values())

    def places_above(self, group: int) -> list[Hashable]:
        """This group of places and all that it lies in, which are then among the snapshot's."""
        places, groups = self._fleet.places, list[Hashable]()
        while group >= 0:
            self.places[group] = places.free(group)
            groups.append(group)
            group = places.parent[group]
        return groups

    def prefills(self, offer: Offer) -> dict[Run, float]:
        if offer not in self._prefills:
            described = self.by_name.get(offer.engine.name)
            pace = described.pace if described else offer.engine.pace or TYPICAL
            self._prefills[offer] = outlook.prefills(offer.engine, pace, self._now)
        return self._prefills[offer]

    def _add_network(self, network: Network) -> None:
        now, offers = self._now, [offer for offer in network.offers if offer.pooled or offer.engine.runs]
        paces = outlook.Paces.of([offer.engine for offer in offers], now)
        # A call is held from all the engines at once, so what that saves on one pays for its cost on another.
        hold_pays = sum(offer.engine.accounts.balance("hold", now) for offer in offers) > 0
        for offer in offers:
            self._add(offer, paces, hold_pays)
        taking = self.taking_jobs[network] = [offer for offer in offers if offer.pooled]
        self.typical[network] = Typical.of(paces.usual, [self.by_name[one.engine.name] for one in taking])
        self.lines[network] = network.name
        self.places_above(network.group)

    def _add(self, offer: Offer, paces: outlook.Paces, hold_pays: bool = False) -> None:
        name, used = offer.engine.name, self._fleet.places.used[offer.group]
        self.offers[name] = offer
        self.by_name[name] = outlook.describe(
            offer.engine, paces, limits_of(offer), offer.agent.round_trip, hold_pays, self._now
        )
        self.places[offer.group] = self._fleet.places.free(offer.group)
        if not offer.shares_engine:
            return
        self._machines[offer.engine.machine].append(offer)
        # Where its machine or its model is full, the jobs of other offers are in the way too.
        shared = {
            offer.engine_key: offer.told.slots - offer.lent - used,
            (offer.engine_key, offer.model): offer.ceiling - offer.lent_alike - used,
        }
        if self.places[offer.group] == min(shared.values()):
            self.places[offer.group] += 1
        for limit, free in shared.items():
            self.places[limit] = min(free, self.places.get(limit, free))

    def _share_machine(self, offers: list[Offer]) -> None:
        """Their networks stand in one line, and the machine's loaded models could be in the way of theirs."""
        joined = {self.lines[offer.network] for offer in offers}
        if len(joined) > 1:
            self.lines |= {network: min(joined) for network, line in self.lines.items() if line in joined}
        if all(self.by_name[offer.engine.name].loaded for offer in offers):
            return
        for other in offers[0].machine:
            engine = other.engine
            if (
                engine.machine is offers[0].engine.machine
                and engine.name not in self.by_name
                and engine.is_loaded
            ):
                self._add(other, outlook.Paces())
