"""Keeps what has been learned of each engine's pace, for a later agent of its name and for a later daemon."""

from collections.abc import Iterable, Mapping

from dispatcher.core.effects import KeptPace, PacesKept
from dispatcher.core.entities import Offer
from dispatcher.plan import constants as k
from dispatcher.plan.snapshot import Pace


class Paces:
    def __init__(self) -> None:
        self._kept: dict[str, KeptPace] = {}  # by offer; the one that changed last comes last

    def keep(self, kept: Mapping[str, KeptPace]) -> None:
        self._kept = dict(kept)

    def restore(self, offer: Offer) -> None:
        """Call it when the offer has described its engine."""
        engine, kept = offer.engine, self._kept.get(offer.name)
        if kept and kept.model == engine.model and engine.fit.pace is None:
            engine.restore(Pace(kept.step, kept.decode, kept.context, kept.prefill))
            if kept.load is not None:
                engine.machine.own.seconds.setdefault(engine.model, kept.load)

    def to_save(self, offers: Iterable[Offer]) -> PacesKept | None:
        """None unless one has changed by more than the plan's margin."""
        changed = False
        for offer in {offer.name: offer for offer in offers}.values():  # two agents may have one name
            engine = offer.engine
            if engine.facts and engine.pace:
                kept = KeptPace(engine.model, *engine.pace, engine.machine.own.seconds.get(engine.model))
                if not _is_like(kept, self._kept.get(offer.name)):
                    self._kept.pop(offer.name, None)
                    self._kept[offer.name], changed = kept, True
        while len(self._kept) > k.FEW * k.MANY:
            del self._kept[next(iter(self._kept))]
        return PacesKept(dict(self._kept)) if changed else None


def _is_like(new: KeptPace, old: KeptPace | None) -> bool:
    if old is None or old.model != new.model:
        return False
    pairs = (new.step, old.step), (new.prefill, old.prefill), (new.load or 0.0, old.load or 0.0)
    return all(abs(now - before) <= k.MARGIN * before for now, before in pairs)
