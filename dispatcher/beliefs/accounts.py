"""What each kind of bet has cost and really saved on one engine, in weighted age.

A kind of bet may lose `ALLOWANCE` of the age that the engine's requests have had lately, and is then stopped.
So bets that don't pay can make an engine's requests only a little slower than they would have been without.
The allowance grows again with each request that ends, and that lets a stopped bet be tried again.
"""

import math
from collections import defaultdict
from dataclasses import dataclass, field

from dispatcher.beliefs.fading import Fading
from dispatcher.plan import constants as k
from dispatcher.plan.snapshot import Bet


@dataclass(slots=True)
class Account:
    cost: float = 0.0  # this and the next are since the daemon began
    saved: float = 0.0
    balance: Fading = field(default_factory=lambda: Fading(k.LONG_MEMORY))


class Accounts:
    def __init__(self) -> None:
        self.of: defaultdict[Bet, Account] = defaultdict(Account)
        # What the present holds have cost so far. A hold can pay only once a session has come back, so it is
        # judged when it ends.
        self.open_holds = 0.0
        self._age = Fading(k.LONG_MEMORY)

    def book(self, bet: Bet, gain: float, now: float) -> None:
        """A loss is a gain below 0."""
        account = self.of[bet]
        account.cost, account.saved = account.cost + max(0.0, -gain), account.saved + max(0.0, gain)
        account.balance.add(gain, now)

    def served(self, age: float, now: float) -> None:
        """A request has ended here, at this cost in weighted age."""
        self._age.add(age, now)

    def balance(self, bet: Bet, now: float) -> float:
        return self.of[bet].balance.total(now) if bet in self.of else 0.0

    def stopped(self, now: float) -> list[Bet]:
        allowance = k.ALLOWANCE * self._age.total(now)
        return [
            bet
            for bet, account in self.of.items()
            if account.balance.total(now) + allowance + self.open_holds * (bet == "hold") < 0
        ]


@dataclass(slots=True, eq=False)
class Wager:
    """A bet that changes when one request ends. It is settled then, against what would have happened."""

    bet: Bet
    accounts: Accounts
    plain_token_at: float  # when the request's next token would have come
    faster: float = 0.0  # the seconds that the bet spares each token after that
    written: int = 0  # the request's tokens when the bet was made
    most: float = math.inf  # the seconds that can count as a gain
    token_at: float | None = None  # when its next token did come

    def settle(self, weight: float, age: float, written: int, completed: bool, now: float) -> None:
        """A request that was given up has gained nothing."""
        token_at = now if self.token_at is None else self.token_at
        sooner = self.plain_token_at - token_at + self.faster * (written - self.written)
        sooner = min(sooner, self.most if completed else 0.0)
        self.accounts.book(self.bet, weight * sooner * max(age + sooner / 2, age / 2), now)
