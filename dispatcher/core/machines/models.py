"""All the offers of a network serve one model, or its name would mean different weights from call to call.

The first offer to describe its engine sets the network's model. The offers that serve that model are its
*keepers*, and while any remains, an offer with other weights is refused. So an operator moves a network to
another model simply by moving all its machines: the last keeper's change lets the others in.

The hard case is a keeper that has gone while a refused offer waits. If it was stopped, that is probably the
end of a move, and it is waited for only as long as a restart takes. If it fell silent or its engine is down,
nobody has decided anything, so it goes on counting. An offer whose config names its model stands outside all
this: it is never refused, and keeps nobody out.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import lru_cache

from msgspec.structs import astuple

from dispatcher.core.effects import ModelsKept, NetworkModel, Refusal
from dispatcher.core.entities import Network, Offer
from dispatcher.protocol.identity import is_same_model
from dispatcher.protocol.messages import EngineFacts

_RESTART_SECONDS = 60.0


@lru_cache(maxsize=4096)  # each change to an offer has all of its network's compared again
def serve_alike(one: EngineFacts, other: EngineFacts) -> bool:
    return is_same_model(one, other)


@dataclass(slots=True)
class _Kept:
    facts: EngineFacts
    keepers: dict[str, float] = field(default_factory=dict)  # by name: until when each counts


class Models:
    def __init__(self, is_draining: Callable[[Offer], bool]) -> None:
        self._is_draining = is_draining
        self._kept: dict[str, _Kept] = {}  # by network
        self._saved: dict[str, NetworkModel] = {}
        self._may_have_changed = False
        self._next_end = math.inf  # of the wait for a keeper

    def recover(self, models: Mapping[str, NetworkModel], until: float) -> None:
        """An earlier daemon's keepers count for as long as they may take to report."""
        self._saved, self._next_end = dict(models), until
        for network, (facts, keepers) in models.items():
            self._kept[network] = _Kept(facts, dict.fromkeys(keepers, until))

    def refusals(self, network: Network) -> dict[Offer, Refusal]:
        """Bring the network's keepers up to date, and say which of its offers serve another model."""
        known = {one: one.facts for one in network.offers if one.facts and one.facts.model}
        compared = {offer: facts for offer, facts in known.items() if not offer.told.chosen}
        kept = self._kept.get(network.name)
        if kept:
            self._note_keepers(network, kept, compared)
        if not (kept and kept.keepers):
            heirs = (
                facts for one, facts in compared.items() if one.agent.online and not self._is_draining(one)
            )
            if heir := next(heirs, None):
                kept = self._kept[network.name] = _Kept(heir)
                self._note_keepers(network, kept, compared)
        if kept is None:
            return {}
        return {
            offer: _refusal(network.name, facts, kept.facts)
            for offer, facts in compared.items()
            if not serve_alike(facts, kept.facts)
        }

    def stopped(self, offer: Offer, now: float) -> None:
        """The offer is leaving its network because somebody wanted that."""
        kept = self._kept.get(offer.network.name)
        if kept and offer.name in kept.keepers and any(one.refusal for one in offer.network.offers):
            kept.keepers[offer.name] = now + _RESTART_SECONDS
            self._next_end = min(self._next_end, now + _RESTART_SECONDS)

    def expire(self, now: float) -> list[str]:
        """Stop waiting for the keepers whose time is up. Returns their networks."""
        if now < self._next_end:
            return []
        changed = []
        for network, kept in self._kept.items():
            if any(until <= now for until in kept.keepers.values()):
                kept.keepers = {name: until for name, until in kept.keepers.items() if until > now}
                changed.append(network)
        ends = (until for kept in self._kept.values() for until in kept.keepers.values())
        self._next_end, self._may_have_changed = min(ends, default=math.inf), True
        return changed

    def to_save(self) -> ModelsKept | None:
        if not self._may_have_changed:
            return None
        self._may_have_changed, before = False, self._saved
        # A network with no keepers is left as it was: its agents may only have stopped with the daemon.
        self._saved = before | {
            network: NetworkModel(kept.facts, sorted(kept.keepers))
            for network, kept in self._kept.items()
            if kept.keepers
        }
        return ModelsKept(self._saved) if self._saved != before else None

    def _note_keepers(self, network: Network, kept: _Kept, compared: Mapping[Offer, EngineFacts]) -> None:
        self._may_have_changed = True
        # An engine may tell more of its weights later, as when it first loads them.
        for offer, facts in compared.items():
            if offer.name in kept.keepers and serve_alike(facts, kept.facts):
                kept.facts = max(kept.facts, facts, key=_detail)
                break
        alike = {offer for offer, facts in compared.items() if serve_alike(facts, kept.facts)}
        if len(alike) == len(compared):  # nobody waits for its place, so a keeper that is gone needn't count
            present = {offer.name for offer in network.offers}
            kept.keepers = {
                name: until for name, until in kept.keepers.items() if name in present or until < math.inf
            }
        for offer in network.offers:
            # One that has described no engine may yet do so, unless it already takes jobs without one.
            has_changed = offer not in alike if offer in compared else not (offer.ghost or offer.told.trouble)
            if has_changed or offer.told.chosen or self._is_draining(offer):
                kept.keepers.pop(offer.name, None)
        for offer in alike:
            if offer.agent.online and not self._is_draining(offer):
                kept.keepers[offer.name] = math.inf


def _detail(facts: EngineFacts) -> int:
    return sum(map(bool, astuple(facts.weights))) if facts.weights else 0


def _refusal(network: str, facts: EngineFacts, kept: EngineFacts) -> Refusal:
    theirs = "other weights of that name" if facts.model == kept.model else repr(kept.model)
    return Refusal(
        "model_differs",
        f"it serves {facts.model!r}, but network {network!r} serves {theirs}. Load that model there, "
        "or name this one as `model` in its config. To move the network to this model, move, stop or drain "
        "all its other agents",
    )
