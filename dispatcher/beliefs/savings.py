"""What one engine's hits and misses come to: the prefill that was repeated, and what our bets have spared.

In each method, `cached` are the tokens that the engine turned out to hold of the run's prompt, and `prefill`
is its time for a token.
"""

from collections.abc import Iterable

from dispatcher.beliefs.accounts import Accounts
from dispatcher.beliefs.cache import Conversation, occupancy
from dispatcher.beliefs.fading import Fading
from dispatcher.beliefs.generation import Generation
from dispatcher.beliefs.run import Run
from dispatcher.plan import constants as k


class Savings:
    def __init__(self, accounts: Accounts) -> None:
        self._accounts = accounts
        self.rereading = Fading(k.LONG_MEMORY)  # its time on tokens that had been prefilled before
        self.reread_seconds = 0.0
        self.held_tokens = 0.0  # of the calls that are held for room here
        self.queued = 0.0  # meanwhile, its share of all the calls that wait

    def count_rereading(self, run: Run, cached: float, prefill: float, now: float) -> None:
        again = max(0.0, min(run.seen_before, run.prompt) - cached) * prefill
        self.rereading.add(again, now)
        self.reread_seconds += again

    def book_slot(
        self, run: Run, cached: float, matched: float, prefill: float, runs: Iterable[Run], now: float
    ) -> None:
        """We may have named this run's slot, or an earlier run's so as to spare this one's session."""
        match, spared = run.match, list[float]()
        if run.plain_cached is not None:
            spared.append((cached - run.plain_cached) * prefill)
        if match.spared and matched > match.tokens - match.spared / 2:
            spared.append(match.spared * prefill)
        if spared:
            rates = sum(one.generation.weight * (now - one.generation.born) for one in runs)
            for seconds in spared:
                self._accounts.book("slot", seconds * (rates + run.generation.weight * abs(seconds) / 2), now)

    def book_disk(self, seconds: float, generation: Generation, others: Iterable[Run], now: float) -> None:
        """A restore has spared the generation so many seconds. Below 0, it has waited for the disk."""
        waiting = (generation, *(run.generation for run in others))
        rates = sum(one.weight * (now - one.born) for one in waiting)
        self._accounts.book("save", seconds * (rates + generation.weight * abs(seconds) / 2), now)

    def book_hold(
        self, run: Run, cached: float, prefill: float, conversations: Iterable[Conversation], now: float
    ) -> None:
        """A hold has paid if a session finds its context while others are held.

        Without holding, every session here would be prefilled again in turn. This call would then have taken
        one round of them all, less the time for which its session was away.
        """
        if not (self.held_tokens and run.seen_before and cached > run.seen_before / 2):
            return
        spared, session = min(cached, self.held_tokens) * prefill, run.generation.session
        sessions = self.queued + occupancy(conversations, k.LONG_MEMORY, now).sessions
        seconds = max(spared, sessions * spared - ((session and session.gap) or 0.0))
        self._accounts.book("hold", run.generation.weight * seconds**2 / 2, now)
