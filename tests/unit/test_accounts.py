"""Each kind of bet is booked from what really happened, and is stopped while it loses."""

import math

import pytest

from dispatcher.beliefs.accounts import Accounts, Wager
from dispatcher.config.network import SimulatedEngine
from tests.support.simulated_cluster import FAST, SLOW, Ask, play
from tests.unit.test_sessions import ROOM_FOR_TWO, sessions

ONE_SLOT = SimulatedEngine(slots=1)


def accounts(engines, asks):
    """The finished requests, and at each slot the accounts of every engine."""
    seen = []

    def watch(views, now):
        seen.append([offer.engine.bets for offer in views.offers(now)])

    return play(engines, asks, watch=watch, checked=False), seen


def test_a_bet_is_stopped_once_it_has_lost_its_allowance_and_is_tried_again_as_requests_end():
    books = Accounts()
    books.served(1000, 0)
    books.book("pause", -40, 0)
    books.book("move", 500, 0)
    assert books.stopped(0) == []
    books.book("pause", -20, 0)
    assert books.stopped(0) == ["pause"]
    books.served(300, 0)
    assert books.stopped(0) == []


def test_an_old_gain_does_not_pay_for_new_losses():
    books = Accounts()
    books.book("hold", 1000, 0)
    books.book("hold", -100, 3600)
    assert books.stopped(3600) == ["hold"]


@pytest.mark.parametrize(
    ("token_at", "completed", "most", "sign"),
    [(4, True, math.inf, 1), (14, True, math.inf, -1), (4, False, math.inf, 0), (4, True, 0, 0)],
    ids=["sooner", "later", "given up", "a script"],
)
def test_a_wager_gains_only_if_a_token_came_sooner_for_somebody_who_was_waiting(
    token_at, completed, most, sign
):
    books = Accounts()
    Wager("pause", books, plain_token_at=10, most=most, token_at=token_at).settle(1, 20, 5, completed, 20)
    balance = books.balance("pause", 20)
    assert (balance > 0) - (balance < 0) == sign


def test_holding_pays_where_sessions_come_back():
    _, seen = accounts([ROOM_FOR_TWO], sessions(5))
    hold = seen[-1][0]["hold"]
    assert hold.saved > hold.cost > 0 and not hold.stopped


def test_holding_is_stopped_where_it_idles_the_engine_for_as_long_as_it_saves():
    """Each session stays away for nearly as long as its prompt's prefill takes."""
    engine, asks = SimulatedEngine(slots=1, slotted=True, cache_tokens=0), sessions(3, calls=14, gap=1.8)
    done, seen = accounts([engine], asks)
    hold = seen[-1][0]["hold"]
    assert hold.stopped and hold.cost > hold.saved
    unheld = play([engine], asks, "fifo", checked=False)
    assert sum(one.took**2 for one in done) < 1.1 * sum(one.took**2 for one in unheld)


def test_a_pause_is_booked_on_both_sides():
    done, seen = accounts([ONE_SLOT], [Ask(0, output=1000), Ask(2, output=20, user="middle"), Ask(20)])
    pause = seen[-1][0]["pause"]
    assert done[0].preemptions == 1 and pause.saved > pause.cost > 0


def test_overtaking_is_booked_on_both_sides():
    asks = [Ask(0, 10_000), Ask(0.1, 60_000), Ask(0.3, 200), Ask(20)]
    done, seen = accounts([ONE_SLOT], asks)
    overtake = seen[-1][0]["overtake"]
    assert done[2].starts < done[1].starts and overtake.saved > overtake.cost > 0


def test_a_move_is_booked_on_the_engine_that_was_left():
    fleet = [engine.model_copy(update={"slots": 1}) for engine in (FAST, SLOW)]
    done, seen = accounts(fleet, [Ask(0, output=100), Ask(0, output=500), Ask(30)])
    assert [engine for _, engine in done[1].starts] == [2, 1]
    assert seen[-1][1]["move"].saved > seen[-1][1]["move"].cost and "move" not in seen[-1][0]
