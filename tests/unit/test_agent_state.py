import random

import msgspec
import pytest

from dispatcher.agent.instructions import Freeze, Pause, Renew, Start, Stop, Thaw
from dispatcher.agent.state import AgentState
from dispatcher.protocol.messages import Command, OfferReport, Order, Report
from tests.support.scripted_daemon import as_raw, start


class Driver:
    """An agent with a lease until 8.0. A job's payload names its mode."""

    def __init__(self, slots=1):
        self.state = AgentState("boot", in_parts=False)
        self.offer(0, slots)
        self.now = 0.0
        self.seq = 0
        self.ack = 0
        self.state.connecting()
        self.state.connected()
        self.report()
        self.send()
        self.report()

    def offer(self, number, slots=1, **told):
        self.state.offer(OfferReport(number, slots, **told), lambda payload: payload or "portable")

    def report(self):
        if report := self.state.report(self.now):
            self.ack = report.seq
            return msgspec.json.decode(msgspec.json.encode(report), type=Report)
        return None

    def send(self, *orders, **fields):
        self.seq += 1
        usual = {"boot": "boot", "epoch": 1, "seq": self.seq, "ack": self.ack, "lease": 10.0}
        self.state.command(Command(**usual | fields, orders=list(orders)), self.now)
        return self.work()

    def work(self):
        return [step for step in self.state.instructions() if not isinstance(step, Renew)]

    def held(self):
        self.state.hello()
        return {held.job: held for held in self.report().jobs}

    def states(self):
        return {job: held.state for job, held in self.held().items()}

    def freeze(self, job):
        self.send(start(job, "pinned"), Order("pause", job, 1))
        self.state.frozen(job, self.now)


@pytest.fixture
def agent():
    return Driver()


def pieces(held):
    return [msgspec.json.decode(piece) for piece in held.output]


def test_without_a_lease_it_asks_twice_a_second_and_starts_nothing():
    state = AgentState("boot")
    state.offer(OfferReport(0, 1), lambda payload: "portable")
    assert state.report(0.0) is None
    state.connected()
    first = state.report(0.0)
    assert (first.heartbeat, first.accepting, state.wake_at) == (True, False, 0.5)
    for seq, ack in enumerate((0, 99), 1):
        state.command(Command("boot", 1, seq, ack, 10.0, [start("a")]), 0.1)
    assert state.instructions() == []


def test_heartbeats_keep_their_pace_among_other_reports(agent):
    agent.now = 1.9
    assert agent.report() is None
    agent.send(poll=True)
    assert not agent.report().heartbeat
    agent.now = agent.state.wake_at
    assert agent.now == 2.0
    assert agent.report().heartbeat


def test_each_connection_has_its_own_will(agent):
    will = agent.state.connecting()
    agent.state.connected()
    assert agent.report().connection == will.connection == 2


@pytest.mark.parametrize("fields", [{"boot": "other"}, {"seq": 1}, {"epoch": 0, "seq": 99}])
def test_a_stale_command_is_ignored_whole(agent, fields):
    assert agent.send(start("a"), lease=1000.0, poll=True, **fields) == []
    assert (agent.state.lease.until, agent.report()) == (8.0, None)


def test_a_new_epoch_may_start_its_numbers_again(agent):
    agent.send(seq=50)
    assert agent.send(start("a"), epoch=2, seq=1)
    report = agent.report()
    assert (report.epoch, report.applied) == (2, 1)


def test_the_lease_runs_from_when_the_report_was_sent_and_never_moves_back(agent):
    agent.now = 2.0
    agent.report()
    agent.now = 7.0
    agent.send()
    assert agent.state.lease.until == 10.0
    agent.send(ack=1)
    agent.send(lease=1.0)
    assert agent.state.lease.until == 10.0


def test_the_end_of_the_lease_stops_all_work_and_keeps_what_it_can():
    agent = Driver(slots=3)
    agent.freeze("frozen")
    agent.send(start("done"))
    agent.state.completed("done", b"1", 0.0)
    agent.send(*(start(mode, mode) for mode in ("portable", "pinned", "atomic")))
    agent.state.disconnected()
    agent.now = 8.0
    assert agent.report() is None
    assert agent.work() == [Stop("portable"), Freeze("pinned"), Stop("atomic")]
    agent.state.stopped("portable", 8.0)
    agent.state.frozen("pinned", 8.0)
    agent.state.stopped("atomic", 8.0)
    agent.state.connected()
    assert {job: (held.state, held.suspended, held.blameless) for job, held in agent.held().items()} == {
        "frozen": ("paused", False, False),
        "done": ("completed", False, False),
        "portable": ("paused", True, False),
        "pinned": ("paused", True, False),
        "atomic": ("lost", False, True),
    }


def test_frozen_work_is_thawed_only_by_an_order_under_a_new_lease(agent):
    agent.freeze("a")
    agent.now = 9.0
    assert agent.send(Order("resume", "a", 1)) == []
    agent.report()
    assert agent.send() == [] and agent.state.accepting
    assert agent.send(Order("resume", "a", 1)) == [Thaw("a")]


def test_a_job_that_may_have_blocked_its_agent_is_not_excused(agent):
    agent.send(start("a", "atomic"))
    agent.now = 30.0
    agent.state.completed("a", b"1", agent.now)
    assert (agent.held()["a"].state, agent.held()["a"].blameless) == ("lost", False)


def test_a_job_killed_while_the_agent_was_frozen_is_lost_not_failed(agent):
    agent.send(start("a", "pinned"))
    agent.now = 30.0
    agent.state.failed("a", "killed by signal 9", b"null", agent.now)
    assert agent.states() == {"a": "lost"}


def test_a_repeated_start_runs_nothing_twice(agent):
    assert agent.send(start("a", user="ann", processed=2.0, output=[as_raw("x")], output_limit=9)) == [
        Start("a", 1, "ann", None, 2.0, ["x"], 9)
    ]
    assert agent.send(start("a")) == []
    agent.state.completed("a", b"1", 0.0)
    assert agent.send(start("a")) == []
    assert agent.states() == {"a": "completed"}


def test_a_stopping_job_keeps_its_slot(agent):
    agent.send(start("a"))
    assert agent.send(Order("drop", "a", 1), start("b")) == [Stop("a")]
    assert agent.states() == {"a": "running"}
    agent.state.stopped("a", 0.0)
    assert agent.states() == {}
    assert [step.job for step in agent.send(start("b"))] == ["b"]


def test_another_attempt_waits_for_the_stale_copy_to_stop():
    agent = Driver(slots=2)
    agent.send(start("a"))
    assert agent.send(start("a", attempt=2)) == [Stop("a")]
    assert agent.send(start("a", attempt=2)) == []
    agent.state.completed("a", b"1", 0.0)
    assert agent.held() == {}
    assert [step.attempt for step in agent.send(start("a", attempt=2))] == [2]


def test_a_paused_portable_job_starts_again_from_the_order(agent):
    agent.send(start("a"))
    assert agent.send(Order("pause", "a", 1), Order("pause", "a", 1)) == [Pause("a")]
    assert agent.states() == {"a": "running"}
    agent.state.stopped("a", 0.0)
    assert agent.send(Order("resume", "a", 1)) == []
    assert agent.states() == {"a": "paused"}
    agent.send(start("a", processed=5.0, output=[as_raw("x")]))
    held = agent.held()["a"]
    assert (held.state, held.processed, held.offset, held.output) == ("running", 5.0, 1, [])


def test_a_job_that_finishes_as_it_is_paused_keeps_its_result(agent):
    agent.send(start("a"), Order("pause", "a", 1))
    agent.state.completed("a", b"7", 0.0)
    assert bytes(agent.held()["a"].result) == b"7"


def test_a_pinned_job_frees_its_slot_once_frozen_and_resumes_only_into_one(agent):
    agent.send(start("a", "pinned"))
    assert agent.send(Order("pause", "a", 1), Order("pause", "a", 1), start("b")) == [Freeze("a")]
    agent.state.frozen("a", 0.0)
    agent.send(start("b"))
    assert agent.send(Order("resume", "a", 1)) == []
    agent.state.completed("b", b"1", 0.0)
    assert agent.send(Order("resume", "a", 1), Order("resume", "a", 1)) == [Thaw("a")]


def test_an_atomic_job_is_not_paused(agent):
    agent.send(start("a", "atomic"))
    assert agent.send(Order("pause", "a", 1)) == []


@pytest.mark.parametrize("action", ["pause", "drop"])
def test_orders_for_another_attempt_do_nothing(agent, action):
    agent.send(start("a", attempt=2))
    assert agent.send(Order(action, "a", 1)) == []


def test_an_unhealthy_agent_says_so_and_starts_nothing(agent):
    agent.offer(0, trouble="the engine is down")
    assert agent.report().offers[0].trouble == "the engine is down"
    assert agent.send(start("a")) == []


def test_processed_time_leaves_out_pauses_and_overhead_and_never_falls(agent):
    agent.send(start("a", "pinned", processed=10.0), Order("pause", "a", 1))
    agent.state.frozen("a", 1.0)
    agent.now = 3.0
    agent.send(Order("resume", "a", 1))
    agent.now = 4.0
    assert agent.held()["a"].processed == 12.0
    agent.state.estimated("a", float("nan"), 1.5)
    assert agent.held()["a"].processed == 12.0
    agent.now = 6.0
    held = agent.held()["a"]
    assert (held.processed, held.overhead, held.resume_cost) == (12.5, 1.5, 0.0)


def test_the_first_piece_goes_at_once_and_later_ones_are_batched(agent):
    agent.send(start("a"))
    agent.report()
    agent.state.emitted("a", b"1")
    assert pieces(agent.report().jobs[0]) == [1]
    agent.state.emitted("a", b"2")
    agent.state.emitted("a", b"3")
    assert agent.report() is None
    agent.now = agent.state.wake_at
    held = agent.report().jobs[0]
    assert (agent.now, held.offset, pieces(held)) == (0.05, 1, [2, 3])


def test_an_outcome_goes_out_once_and_again_after_a_rewind(agent):
    agent.send(start("a", output=[as_raw(0)]))
    agent.state.emitted("a", b"1")
    agent.state.failed("a", "bad \ud800", b"5", 0.0)
    first, second = agent.held()["a"], agent.held()["a"]
    assert (first.brief, first.error, bytes(first.result)) == (False, "bad ?", b"5")
    assert (second.brief, second.error, second.offset, second.output) == (True, None, 2, [])
    agent.send(Order("rewind", "a", 1, offset=0))
    again = agent.held()["a"]
    assert (again.brief, again.offset, pieces(again), bytes(again.result)) == (False, 0, [0, 1], b"5")
    agent.send(Order("drop", "a", 1))
    assert agent.held() == {}


def test_output_made_while_disconnected_is_sent_afterwards(agent):
    agent.send(start("a"))
    agent.state.disconnected()
    agent.state.emitted("a", b"1")
    assert (agent.report(), agent.state.wake_at) == (None, 8.0)
    agent.state.connected()
    assert pieces(agent.report().jobs[0]) == [1]


def test_the_output_limit_counts_the_carried_log_and_holds_for_the_result(agent):
    agent.send(start("a", output=[as_raw("1234")], output_limit=10))
    assert agent.state.emitted("a", b"1234")
    assert not agent.state.emitted("a", b"5")
    agent.state.completed("a", b"12345678901", 0.0)
    held = agent.held()["a"]
    assert held.state == "failed"
    assert held.error == "the result is larger than the limit of 10 bytes (`limits.output_bytes`)"


def test_an_unreadable_payload_fails_only_its_job(agent):
    assert agent.send(Order("start", "a", 1, msgspec.Raw(b"1e999"))) == []
    assert "can't read the job" in agent.held()["a"].error


def test_leaving_hands_back_portable_jobs_and_gives_the_rest_a_grace():
    agent = Driver(slots=3)
    agent.freeze("frozen")
    agent.send(start("portable"), start("quick", "atomic"), start("slow", "pinned"))
    agent.state.emitted("portable", b"1")
    agent.report()
    agent.state.leave(0.0, grace=1.0)
    assert agent.work() == [Stop("frozen"), Pause("portable")]
    agent.state.stopped("frozen", 0.0)
    agent.state.stopped("portable", 0.0)
    agent.state.completed("quick", b"7", 0.5)
    assert agent.send(start("late")) == []
    report = agent.report()
    assert (report.accepting, report.leaving) == (False, False)
    agent.now = agent.state.wake_at
    agent.report()
    assert (agent.now, agent.work()) == (1.0, [Stop("slow")])
    agent.state.stopped("slow", 1.0)
    last = agent.report()
    frozen, portable, quick, slow = last.jobs
    assert last.leaving
    assert (frozen.state, portable.state, slow.state) == ("lost", "paused", "lost")
    assert (pieces(portable), bytes(quick.result)) == ([1], b"7")
    agent.state.hello()
    assert agent.report() is None


@pytest.mark.parametrize("seed", range(20))
def test_random_events_never_overfill_the_slots_or_outlast_the_lease(seed):
    draws = random.Random(seed)
    agent = Driver(slots=2)
    busy, frozen, stopping, freezing = set(), set(), set(), set()
    starts = 0

    def carry_out(steps):
        nonlocal starts
        for step in steps:
            if isinstance(step, Start):
                assert step.job not in busy | frozen
                starts += 1
            if isinstance(step, Start | Thaw):
                assert agent.now < agent.state.lease.until
                busy.add(step.job)
                frozen.discard(step.job)
            elif step.job in busy | frozen:
                assert step.job not in stopping
                if not isinstance(step, Pause):  # a backend may take its time over that
                    (stopping if isinstance(step, Stop) else freezing).add(step.job)

    for _ in range(500):
        agent.now += draws.choice([0.0] * 30 + [0.1] * 10 + [9.0])
        job, attempt, roll = draws.choice("abcd"), draws.choice([1, 1, 1, 2]), draws.random()
        if roll < 0.3:
            carry_out(agent.send(start(job, draws.choice(["portable", "pinned", "atomic"]), attempt)))
        elif roll < 0.7:
            carry_out(agent.send(Order(draws.choice(["pause", "resume", "drop", "rewind"]), job, attempt)))
        elif job in freezing - stopping:
            freezing.remove(job)
            busy.remove(job)
            frozen.add(job)
            agent.state.frozen(job, agent.now)
        elif job in busy | frozen:
            if draws.random() < 0.5:
                agent.state.stopped(job, agent.now)
            else:
                agent.state.completed(job, b"1", agent.now)
            for group in (busy, frozen, stopping, freezing):
                group.discard(job)
        states = agent.states()
        carry_out(agent.work())
        assert len(busy) <= 2
        assert busy <= {job for job, state in states.items() if state == "running"}
        assert agent.now < agent.state.lease.until or busy <= stopping | freezing
    assert starts > 10


def test_a_busy_backend_costs_the_job_nothing_and_rests_ever_longer(agent):
    for job, asked, rest in (("a", None, 0.25), ("b", float("nan"), 0.5), ("c", 3.0, 3.0)):
        agent.send(start(job))
        agent.state.turned_away(job, "no room", asked, agent.now)
        assert (agent.held()[job].state, agent.held()[job].blameless) == ("lost", True)
        agent.now += rest - 0.125
        assert agent.send(start("early")) == []
        agent.now += 0.125
        assert not agent.report().offers[0].trouble


def test_reports_repeat_only_the_offers_that_the_daemon_lacks(agent):
    for number in range(1, 60):
        agent.offer(number, name=f"model-{number}", engine="127.0.0.1:11434")
    first = agent.report()
    assert len(first.offers) == 60
    agent.send(version=first.version, poll=True)
    idle = agent.report()
    assert idle.offers is None and len(msgspec.json.encode(idle)) < 200

    agent.offer(7, 2, name="model-7", engine="127.0.0.1:11434")
    agent.state.withdraw(8, agent.now, grace=0)
    news = agent.report()
    assert (news.since, [(one.id, one.slots) for one in news.offers]) == (first.version, [(7, 2)])
    assert set(news.unchanged) == set(range(60)) - {7, 8}
    agent.send(epoch=2, poll=True)
    assert len(agent.report().offers) == 59


def test_the_models_of_one_engine_share_its_slots(agent):
    for number, engine in enumerate(("a", "a", "b"), 1):
        agent.offer(number, engine=engine)
    started = agent.send(*(start(f"job{number}", offer=number) for number in range(5)))
    assert [(step.job, step.offer) for step in started] == [("job0", 0), ("job1", 1), ("job3", 3)]


def test_a_busy_backend_rests_alone(agent):
    agent.offer(1)
    agent.send(start("a"))
    agent.state.turned_away("a", "no room", None, agent.now)
    assert [offer.trouble for offer in agent.report().offers] == ["it is too busy: no room", ""]
    assert [step.job for step in agent.send(start("b"), start("c", offer=1))] == ["c"]


def test_a_withdrawn_offer_hands_its_jobs_back_and_goes_with_the_last_of_them(agent):
    agent.offer(1, slots=3)
    agent.send(start("other"), start("moves", offer=1), start("stays", "atomic", offer=1))
    agent.state.withdraw(1, agent.now, grace=1.0)
    assert agent.send(start("late", offer=1)) == [Pause("moves")]
    agent.state.stopped("moves", agent.now)
    agent.now = 1.0
    assert agent.report().offers[1].trouble and agent.work() == [Stop("stays")]
    agent.state.stopped("stays", agent.now)
    assert agent.states() == {"other": "running", "moves": "paused", "stays": "lost"}
    assert agent.held()["stays"].blameless
    agent.send(Order("drop", "moves", 1), Order("drop", "stays", 1))
    assert [offer.id for offer in agent.report().offers] == [0]


def test_an_agent_that_retires_pauses_nothing_and_leaves_after_its_last_job():
    agent = Driver(slots=2)
    agent.send(start("a"))
    agent.state.retire(agent.now)
    for _ in range(30):
        agent.now += 2
        assert not agent.report().leaving and agent.send(start("late")) == []
    agent.state.completed("a", b"1", agent.now)
    assert agent.report().leaving


def test_a_pause_that_crosses_the_news_that_a_job_has_turned_atomic_is_ignored(agent):
    agent.send(start("a"))
    agent.report()
    agent.state.committed("a")
    assert [held.mode for held in agent.report().jobs] == ["atomic"]
    assert agent.send(Order("pause", "a", 1)) == []
    assert agent.states() == {"a": "running"}


def test_a_backend_may_decline_a_pause_and_says_why(agent):
    agent.send(start("a"))
    assert agent.send(Order("pause", "a", 1)) == [Pause("a")]
    agent.state.committed("a", "the engine would read other tokens")
    held = agent.held()["a"]
    assert (held.state, held.mode, held.unpausable) == (
        "running",
        "atomic",
        "the engine would read other tokens",
    )
    agent.state.completed("a", b"1", agent.now)
    assert agent.states() == {"a": "completed"}


def test_the_end_of_the_lease_waits_for_no_backend_to_agree(agent):
    agent.send(start("a"), Order("pause", "a", 1))
    agent.state.tick(agent.now + 10)
    assert agent.work() == [Stop("a")]
    agent.state.committed("a")
    agent.state.stopped("a", agent.now + 10)
    assert (agent.state.jobs["a"].state, agent.state.jobs["a"].blameless) == ("lost", True)


def test_the_slot_goes_to_the_backend_and_the_ending_to_the_daemon(agent):
    [started] = agent.send(Order("start", "a", 1, slot=3))
    agent.state.completed("a", b"{}", agent.now, "tool")
    assert (started.slot, agent.held()["a"].ending) == (3, "tool")
