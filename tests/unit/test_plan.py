"""Each branch of the plan's decision tree, by its number in `dispatcher/plan/plan.py`."""

import pytest

from dispatcher.plan.plan import plan
from dispatcher.plan.saving import idle_wait
from dispatcher.plan.snapshot import Engine, Hit, Pace, Queue, Request, Restore, Running, Save, Snapshot

DESKTOP = Pace(step=0.03, decode=0.001, context=0.0, prefill=0.002)
CPU = Pace(step=0.3, decode=0.02, context=0.0, prefill=0.04)
A, B = Engine("a", DESKTOP), Engine("b", DESKTOP)
# It has one answer of another 60 s.
BUSY = A._replace(open=1, context=500, output=2000, weight=1, price=70, next_end=60, last_end=60)
FULL = BUSY._replace(slots=1)
CHAT = Request("chat", context=500, output=100, engines=["a"], seconds=4, work=4, rank=5)
COLD = Request("cold", context=20_000, output=100, engines=["a"], seconds=43, work=43, slack=43)
CROWDING = Hit(evicted=20_000, evicted_soon=20_000, victim_tokens=20_000, victim_weight=1)
LONG = Running(Request("long", context=500, output=2000, age=10, seconds=60, rank=1), "a", redo=1)


def decide(engines, *waiting, **more):
    """Each decision as its action, job, reason and engine."""
    decisions = plan(Snapshot(engines, waiting, **more))
    return [
        (one.action, one.request.id, one.reason, one.option and one.option.engine.name) for one in decisions
    ]


def either(request, **more):
    return request._replace(engines=["a", "b"], **more)


# 1. Jobs that can't stay


def test_1_an_outranked_job_pauses_and_its_place_is_counted_on():
    decisions = decide([FULL], CHAT, running=[LONG._replace(outranked=True)])
    assert decisions == [("pause", "long", "outranked", None), ("wait", "chat", "making_way", "a")]


@pytest.mark.parametrize("free", [0, 1, 2])
def test_1_a_draining_machine_gives_up_as_many_jobs_as_have_a_place_elsewhere(free):
    jobs = [Running(Request(name, engines=["b"]), "a", draining=True) for name in "xy"]
    decisions = decide([BUSY, B._replace(limits=["b"])], running=jobs, places={"b": free})
    assert decisions == [("pause", name, "draining", None) for name in "xy"[:free]]


def test_1_a_prompt_that_has_missed_the_cache_is_paused_for_its_file():
    assert decide([BUSY], running=[LONG._replace(missed=True)]) == [("pause", "long", "missed", None)]


# 2. Jobs that are no generations


@pytest.mark.parametrize(
    ("rank", "first"), [(9, ("start", "job", "place", None)), (1, ("start", "chat", "router", "a"))]
)
def test_2_the_last_place_of_a_capacity_goes_by_rank_to_either_kind_of_job(rank, first):
    job, engine = Request("job", rank=rank, limits=["server"]), A._replace(limits=["a", "server"])
    decisions = decide([engine], job, CHAT, places={"a": 4, "server": 1})
    assert [one for one in decisions if one[0] == "start"] == [first]


# 3. The choice


def test_3a_the_router_sends_a_request_to_the_engine_with_the_fewest():
    assert decide([BUSY, B], either(CHAT)) == [("start", "chat", "router", "b")]


def test_3a_of_equals_to_the_one_where_it_overwrites_no_far_larger_conversation():
    hits = {"a": [Hit(overwritten=9000)], "b": [Hit(evicted=1, overwritten=CHAT.context)]}
    assert decide([A, B], either(CHAT, hits=hits)) == [("start", "chat", "router", "b")]


def test_3a_or_to_the_one_that_caches_much_of_it():
    warm = either(COLD, hits={"a": [Hit(cached=19_000)]})
    assert decide([BUSY, B], warm) == [("start", "cold", "router", "a")]


@pytest.mark.parametrize(("speed", "choice"), [(1.02, ("router", "b")), (3, ("cheaper", "a"))])
def test_3b_another_engine_wins_only_by_a_margin(speed, choice):
    faster = A._replace(open=1, pace=Pace(0.03 / speed, 0.0, 0.0, 0.002 / speed))
    assert decide([faster, B], either(CHAT)) == [("start", "chat", *choice)]


@pytest.mark.parametrize(("stopped", "slot"), [((), 1), (("slot",), None)])
def test_3b_a_slot_is_named_to_spare_a_session_unless_that_has_been_losing(stopped, slot):
    call = COLD._replace(hits={"a": [Hit(cached=2000, evicted=18_000), Hit(slot=1)]})
    (decision,) = plan(Snapshot([A._replace(stopped=stopped)], [call]))
    assert decision.option.hit.slot == slot


def test_3b_no_slot_is_named_that_would_lose_more_than_it_spares():
    call = COLD._replace(hits={"a": [Hit(cached=18_000, evicted=1000), Hit(slot=1)]})
    assert plan(Snapshot([A], [call]))[0].option.hit.slot is None


@pytest.mark.parametrize(
    ("reread", "other", "choice"),
    [(0, B, ("router", "a")), (4, B, ("spread", "b")), (4, B._replace(pace=CPU), ("router", "a"))],
    ids=["no evidence", "evictions", "slow"],
)
def test_3c_sessions_under_one_prompt_are_spread_once_they_have_been_evicting_each_other(
    reread, other, choice
):
    call = either(COLD, hits={"a": [Hit(cached=19_000, evicted=500)]})
    assert decide([A._replace(reread=reread), other], call) == [("start", "cold", *choice)]


@pytest.mark.parametrize(("overwritten", "choice"), [(0, ("spread", "b")), (200_000, ("router", "a"))])
def test_3c_but_not_soon_over_a_far_larger_conversation(overwritten, choice):
    call = either(COLD, hits={"a": [Hit(cached=19_000, evicted=2500)], "b": [Hit(overwritten=overwritten)]})
    assert decide([A, B], call) == [("start", "cold", *choice)]


# 4. Probes

UNKNOWN = B._replace(measured=False, wants_probe=True)


def test_4_a_long_prompt_waits_for_a_probe_of_an_engine_whose_pace_is_unknown():
    decisions = decide([A, UNKNOWN], either(COLD))
    assert decisions == [("probe", "cold", "probe", "b"), ("wait", "cold", "probe", "a")]


def test_4_but_no_longer_than_a_known_engine_would_take_over_that_probe():
    slower = B._replace(measured=False, probing=0.6)
    assert decide([A, slower], either(COLD)) == [("start", "cold", "router", "a")]


def test_4_a_short_prompt_is_its_own_test_and_a_lone_engine_needs_none():
    assert decide([BUSY, UNKNOWN], either(CHAT)) == [("start", "chat", "router", "b")]
    assert decide([UNKNOWN], COLD._replace(engines=["b"])) == [("start", "cold", "router", "b")]


def test_4_an_engine_that_was_found_slow_is_probed_again_while_nobody_waits_for_that():
    decisions = decide([A, B._replace(pace=CPU, wants_probe=True)], either(COLD))
    assert decisions == [("probe", "cold", "probe", "b"), ("start", "cold", "router", "a")]


def test_4_no_model_is_loaded_for_a_probe_while_another_engine_has_it():
    assert decide([A, UNKNOWN._replace(loaded=False, load=5)], either(COLD)) == [
        ("start", "cold", "router", "a")
    ]


# 5. Pausing

PAUSED = [("pause", "long", "in_the_way", "a"), ("wait", "chat", "making_way", "a")]
WAITS = [("wait", "chat", "slots", "a")]


def test_5_a_long_answer_pauses_for_a_short_one():
    assert decide([FULL], CHAT, running=[LONG]) == PAUSED


@pytest.mark.parametrize(
    ("engine", "chat", "long"),
    [
        (FULL, CHAT, LONG._replace(redo=40)),
        (FULL, CHAT._replace(rank=0), LONG),
        (FULL, CHAT._replace(turnaround=0.1), LONG),
        (FULL, CHAT, LONG._replace(request=LONG.request._replace(slack=1))),
        (FULL._replace(stopped=["pause"]), CHAT, LONG),
    ],
    ids=[
        "its cache would go",
        "it ranks higher",
        "a script asks",
        "it has been put off enough",
        "pauses lose",
    ],
)
def test_5_but_not_where(engine, chat, long):
    assert decide([engine], chat, running=[long]) == WAITS


@pytest.mark.parametrize(
    ("chat", "settings"),
    [
        (CHAT._replace(overdue=True), {}),
        (CHAT._replace(weight=1000), {"outweighs": 1000}),
        (CHAT, {"priced": False}),
    ],
    ids=["max_wait", "a far heavier user", "another policy"],
)
def test_5_the_operators_settings_pause_whatever_it_costs(chat, settings):
    engine = FULL._replace(stopped=["pause"])
    assert decide([engine], chat, running=[LONG._replace(redo=4000)], **settings) == PAUSED


def test_5_a_job_that_is_stopping_makes_way_for_one_request_and_is_not_told_again():
    decisions = decide([FULL], CHAT, CHAT._replace(id="next"), running=[LONG._replace(stopping=True)])
    assert decisions == [("wait", "chat", "making_way", "a"), ("wait", "next", "slots", "a")]


def test_5_all_that_are_queued_inside_an_engine_make_way():
    queued = Running(Request("queued", rank=2), "a")
    decisions = decide([FULL._replace(open=2)], CHAT._replace(overdue=True), running=[LONG, queued])
    assert [job for action, job, *_ in decisions if action == "pause"] == ["long", "queued"]


# 6. Waiting

UNLOADED = B._replace(loaded=False, load=2, excludes={"a": 1.0})
OTHER_MODEL = CHAT._replace(id="other", engines=["b"], rank=9)


def test_6a_a_model_waits_for_the_answers_of_the_one_that_it_unloads_and_keeps_that_from_starting_more():
    decisions = decide([BUSY._replace(excludes={"b": 1.0}), UNLOADED], OTHER_MODEL, CHAT)
    assert decisions == [("wait", "other", "swap", "b"), ("wait", "chat", "swap", "a")]


def test_6a_a_larger_context_is_a_load_too():
    larger = either(CHAT, reloads=["a"])
    assert decide([BUSY._replace(load=20)], larger._replace(engines=["a"])) == [("wait", "chat", "swap", "a")]
    assert decide([A._replace(load=20), B], larger)[0][3] == "b"


@pytest.mark.parametrize(("debt", "engine"), [(0, "a"), (500, "b")])
def test_6a_a_model_stays_unloaded_until_waiting_has_cost_as_much_as_a_load(debt, engine):
    soon_free, empty = FULL._replace(next_end=3), B._replace(loaded=False, load=20, debt=debt)
    assert decide([soon_free, empty], either(CHAT))[0][3] == engine


def test_6a_a_start_tells_what_keeping_the_model_unloaded_has_cost_it():
    (decision,) = plan(Snapshot([A, B._replace(loaded=False, load=20)], [either(CHAT, age=3)]))
    assert decision.unloaded.engine == "b" and decision.unloaded.cost > 12


@pytest.mark.parametrize(
    ("engine", "places", "reason"),
    [
        (FULL, {}, "slots"),
        (BUSY._replace(limits=["a", "server"]), {"a": 0, "server": 1}, "slots"),
        (BUSY._replace(limits=["a", "server"]), {"a": 1, "server": 0}, "capacity"),
        (BUSY._replace(memory=600), {}, "memory"),
    ],
)
def test_6b_a_request_waits_for_a_full_engine(engine, places, reason):
    assert decide([engine], CHAT, places=places) == [("wait", "chat", reason, "a")]


@pytest.mark.parametrize(
    "engine", [FULL._replace(next_end=0.02), FULL._replace(slots_in_doubt=True, unchanged=5)]
)
def test_6b_one_more_is_sent_just_before_a_slot_comes_free_or_to_test_the_slots(engine):
    decisions = decide([engine], CHAT, CHAT._replace(id="next"))
    assert decisions == [("start", "chat", "router", "a"), ("wait", "next", "slots", "a")]


def test_6b_later_requests_spill_over_from_an_engine_that_others_wait_for():
    engines = [FULL._replace(next_end=1), B._replace(pace=Pace(0.1, 0.0, 0.0, 0.002))]
    decisions = decide(engines, *(either(CHAT, id=name) for name in "xyz"))
    assert [engine for *_, engine in decisions] == ["a", "a", "b"]


def test_6c_a_prompt_waits_for_a_prefill_only_where_there_is_an_order_to_choose():
    reading = BUSY._replace(prefilling=1, prefill=30)
    assert decide([reading], CHAT) == [("start", "chat", "router", "a")]
    assert decide([reading], CHAT, queues={"": Queue(2, 2, 8)}) == [("wait", "chat", "prefill", "a")]


@pytest.mark.parametrize(("weight", "decision"), [(1, ("start", "router")), (30, ("wait", "decode"))])
def test_6d_a_prompt_waits_for_the_answers_of_far_heavier_users(weight, decision):
    engine = BUSY._replace(output=100, weight=weight, price=5 * weight, next_end=3)
    assert decide([engine], COLD)[0][::2] == decision


# 7. Holding

HELD = COLD._replace(hits={"a": [CROWDING]})


def test_7_a_cold_call_is_held_for_room_and_a_warm_one_passes_it():
    warm = COLD._replace(id="warm", hits={"a": [CROWDING._replace(cached=17_000)]})
    assert decide([A], HELD, warm) == [("wait", "cold", "room", "a"), ("start", "warm", "router", "a")]


@pytest.mark.parametrize(
    ("engine", "call"),
    [
        (A, COLD._replace(hits={"a": [CROWDING._replace(evicted_soon=0)]})),
        (A, CHAT._replace(hits={"a": [CROWDING]})),
        (A._replace(hold_pays=True), HELD._replace(age=400)),
        (A, HELD._replace(weight=100)),
        (A, HELD._replace(overdue=True)),
        (A, HELD._replace(slack=0)),
        (A._replace(stopped=["hold"]), HELD),
    ],
    ids=["not due soon", "small", "old", "heavy", "max_wait", "put off enough", "holds lose"],
)
def test_7_but_not_where(engine, call):
    assert decide([engine], call) == [("start", call.id, "router", "a")]


def test_7_a_hold_that_pays_may_more_than_double_a_calls_time():
    assert decide([A._replace(hold_pays=True)], HELD._replace(slack=0)) == [("wait", "cold", "room", "a")]


# 8. Starting, and the order


def test_8_with_nothing_in_the_way_every_request_starts_at_once():
    chats = [CHAT._replace(id=str(number), context=10) for number in range(3)]
    assert [action for action, *_ in decide([A], *chats)] == ["start"] * 3


def first_of(engine, earlier, later):
    decision = plan(Snapshot([engine._replace(slots=1)], [earlier._replace(age=5), later]))[0]
    return decision.request.id, decision.overtaken and decision.overtaken.id


def test_8_a_short_request_overtakes_a_long_one():
    assert first_of(A, COLD._replace(seconds=4), CHAT) == ("chat", "cold")


@pytest.mark.parametrize(
    ("engine", "earlier", "later"),
    [
        (A, COLD._replace(seconds=4), CHAT._replace(turnaround=0.1)),
        (A, COLD._replace(seconds=4, slack=1), CHAT),
        (A, COLD._replace(seconds=4, work=9.5), CHAT),
        (A._replace(stopped=["overtake"]), COLD._replace(seconds=4), CHAT),
    ],
    ids=["a script asks", "it has been put off enough", "the gain is within the margin", "overtaking loses"],
)
def test_8_but_not_where(engine, earlier, later):
    assert first_of(engine, earlier, later) == ("cold", None)


def test_8_a_heavier_user_and_one_for_whom_a_job_was_paused_go_first_with_no_bet():
    assert first_of(A, COLD._replace(slack=0), CHAT._replace(weight=2)) == ("chat", None)
    assert first_of(A, COLD._replace(slack=0), CHAT._replace(promised=True, rank=-1)) == ("chat", None)


# 9. Moving

MOVABLE = LONG._replace(request=LONG.request._replace(engines=["b"]))


@pytest.mark.parametrize(
    ("home", "other", "moves"),
    [
        (BUSY._replace(pace=CPU), B, True),
        (BUSY._replace(pace=DESKTOP._replace(step=0.04)), B, False),
        (BUSY._replace(pace=CPU), B._replace(measured=False), False),
        (BUSY._replace(pace=CPU, stopped=["move"]), B, False),
        (BUSY._replace(pace=CPU), FULL._replace(name="b", next_end=3), False),
        (BUSY._replace(late=60), FULL._replace(name="b", next_end=3), True),
        (BUSY._replace(late=60, stalled=True), B._replace(measured=False), True),
    ],
    ids=["slow", "a little slower", "unknown", "moves lose", "full", "late", "frozen"],
)
def test_9_a_job_moves_only_to_an_engine_that_is_far_better(home, other, moves):
    assert decide([home, other], running=[MOVABLE]) == [("pause", "long", "move", "b")] * moves


def test_9_an_engine_that_a_long_job_might_move_to_is_probed():
    assert decide([BUSY, UNKNOWN], running=[MOVABLE]) == [("probe", "long", "probe", "b")]


# The disk

SAVE = Save(slot=0, seconds=2, spares=39, chance=0.8)
RESTORED = Hit(cached=19_000, restore=Restore("file", 0, 0.7))


def with_saves(hit, *saves):
    return hit._replace(after_saves=hit._replace(saves=saves, evicted=0, evicted_soon=0))


def test_3a_a_session_is_drawn_to_the_engine_that_has_its_file_and_rather_to_one_that_has_it_in_a_slot():
    assert decide([A, B], either(COLD, hits={"b": [Hit(), RESTORED]})) == [
        ("transfer", "cold", "restoring", "b")
    ]
    both = either(COLD, hits={"a": [Hit(), RESTORED], "b": [Hit(cached=19_000)]})
    assert decide([A, B], both) == [("start", "cold", "router", "b")]


def test_3b_a_restore_is_priced_with_the_stall_that_it_causes_the_other_slots():
    ways = [Hit(cached=19_000)], [Hit(), RESTORED]
    warm, restored = (plan(Snapshot([BUSY], [COLD._replace(hits={"a": hits})]))[0].option for hits in ways)
    assert restored.seconds == pytest.approx(warm.seconds + 0.7)
    assert restored.costs.running == pytest.approx(warm.costs.running + 0.7 * BUSY.price)


def test_6e_nothing_else_is_sent_to_an_engine_during_a_transfer():
    first = COLD._replace(hits={"a": [Hit(), RESTORED]}, rank=9)
    assert [one[:3] for one in decide([A], first, CHAT)] == [
        ("transfer", "cold", "restoring"),
        ("wait", "chat", "disk"),
    ]
    assert decide([A._replace(transferring=1)], CHAT) == [("wait", "chat", "disk", "a")]


def test_6e_and_a_transfer_waits_until_the_last_request_has_taken_its_slot():
    call = COLD._replace(hits={"a": [Hit(), RESTORED]})
    assert decide([A._replace(unsettled=0.3)], call) == [("wait", "cold", "disk", "a")]
    assert decide([A._replace(unsettled=0.3)], CHAT) == [("start", "chat", "router", "a")]


def test_8a_a_session_is_saved_instead_of_a_hold():
    assert decide([A], COLD._replace(hits={"a": [CROWDING]}))[0][2] == "room"
    assert decide([A], COLD._replace(hits={"a": [with_saves(CROWDING, SAVE)]})) == [
        ("transfer", "cold", "saving", "a")
    ]


@pytest.mark.parametrize(
    ("save", "weight", "stopped", "action"),
    [
        (SAVE, 1, (), "transfer"),
        (SAVE._replace(chance=0.01), 1, (), "start"),
        (SAVE, 1000, (), "start"),
        (SAVE._replace(seconds=0.02), 1000, (), "transfer"),
        (SAVE, 1, ("save",), "start"),
    ],
    ids=["pays", "unlikely to return", "for a heavy user", "too short to notice", "has been losing"],
)
def test_8a_a_save_must_pay_by_a_margin(save, weight, stopped, action):
    call = CHAT._replace(weight=weight, hits={"a": [with_saves(Hit(), save)]})
    assert decide([A._replace(stopped=stopped)], call)[0][0] == action


def test_8a_a_request_is_not_sent_ahead_to_take_a_slot_that_is_to_be_saved():
    nearly_free = FULL._replace(next_end=0.01)
    assert decide([nearly_free], CHAT)[0][0] == "start"
    assert decide([nearly_free], CHAT._replace(hits={"a": [with_saves(Hit(), SAVE)]}))[0][:3] == (
        "wait",
        "chat",
        "slots",
    )


def test_8b_a_models_sessions_are_saved_before_a_load_unloads_it():
    engines = [A._replace(loaded=False, load=5, excludes={"b": 1}), B._replace(unsaved=[SAVE])]
    assert decide(engines, CHAT) == [("transfer", "chat", "saving", "b")]
    assert decide(engines, CHAT._replace(may_transfer=False)) == [("start", "chat", "router", "a")]


def test_other_policies_leave_the_disk_alone():
    call = COLD._replace(hits={"a": [with_saves(CROWDING, SAVE), RESTORED]})
    assert decide([A], call, priced=False) == [("start", "cold", "router", "a")]


def test_an_idle_engine_waits_longer_before_a_longer_save_and_makes_none_that_adds_little():
    assert [idle_wait(SAVE._replace(seconds=seconds)) for seconds in (0.01, 2, 20)] == [1, 16, None]
