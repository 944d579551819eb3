"""What engines' disks are given to do when no request waits for it: saves for a restart, and emptyings."""

import math

from dispatcher.beliefs.disk import Disk
from dispatcher.beliefs.slot_cache import SlotCache
from dispatcher.core.entities import Offer
from dispatcher.core.jobs.lifecycle import Lifecycle
from dispatcher.core.machines.transfers import Transfers
from dispatcher.plan import constants as k
from dispatcher.plan.saving import idle_wait
from dispatcher.plan.snapshot import TYPICAL


class Chores:
    def __init__(self, jobs: Lifecycle, transfers: Transfers) -> None:
        self._jobs = jobs
        self._files = jobs.files
        self._transfers = transfers
        self._looked_at = -math.inf
        self.has_more = False  # a later look may find something to do, even if nothing happens until then

    def look(self, now: float) -> None:
        """Call it after the plan, which has given the engines all that waits for them."""
        if now < self._looked_at + k.TIMING_ERROR:
            self.has_more = self.has_more or bool(self._files.present)
            return
        offers = [
            (offer, disk) for offer in self._jobs.fleet.offers if offer.usable and (disk := offer.engine.disk)
        ]
        self._looked_at, self._files.present = now, {disk.place for _, disk in offers}
        self._files.review(now)
        self.has_more = False
        for offer, disk in offers:
            engine = offer.engine
            if engine.is_loaded and isinstance(engine.cache, SlotCache):
                self.has_more |= (
                    bool(engine.unsettled(now))
                    or disk.busy_until is not None
                    or self._give(offer, disk, engine.cache, now)
                )
        self._transfers.keep()

    def _give(self, offer: Offer, disk: Disk, cache: SlotCache, now: float) -> bool:
        """Returns whether there is, or will be, something to do."""
        engine, pace = offer.engine, offer.engine.pace or TYPICAL
        is_idle = not any(engine.machine.busy.values())
        quiet = now - engine.machine.quiet_since if is_idle else 0.0
        unsaved = disk.unsaved(cache, pace, now) if self._jobs.ranking.plan.policy.prices else []
        waits = {save: wait for save in unsaved if (wait := idle_wait(save))}
        stale = self._files.to_empty(disk.place)
        if stale and cache.idle and now >= disk.tidy_at:
            # Emptying takes an erased slot. If that loses something, it waits until the engine is idle, or
            # for a while. It waits long if saves are failing, since the loss is then a whole session.
            losses = {slot: disk.loss(one, pace, now) for slot, one in cache.idle.items()}
            slot, waited = min(losses, key=losses.__getitem__), now - min(file.used_at for file in stale)
            is_due = (
                waited >= k.LONG_MEMORY
                if disk.failures
                else waited >= k.SHORT_MEMORY or quiet >= k.LOOK_SECONDS
            )
            if is_due or not losses[slot]:
                self._transfers.begin(offer, now, [save for save in waits if save.slot == slot], erase=slot)
                return True
        if due := [save for save, wait in waits.items() if quiet >= wait]:
            # One at a time, so that a request which comes meanwhile waits for no more than that.
            return self._transfers.begin(offer, now, due[:1]) or bool(self._files.to_empty(disk.place))
        return bool(waits or stale)
