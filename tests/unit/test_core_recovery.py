from dispatcher.core.effects import AgentGone, AgentId, Enrol, Save, Send, Started
from dispatcher.core.jobs.job import Job
from dispatcher.protocol.messages import JobReport, Offline
from tests.support.rig import Rig, network, plan, report


def two_machines(mode="portable", capacity=1, **settings):
    rig = Rig(plan(capacity, chat=network(capacity, ann=1, bob=1, backlog=5)), **settings)
    return rig, rig.agent("a", "chat", mode=mode), rig.agent("b", "chat", mode=mode)


def test_a_job_with_heartbeats_outlives_many_leases():
    rig, _, _ = two_machines(lease=3)
    job = rig.submit("ann", "chat", size=100)
    rig.run(100)
    assert (job.state, job.attempt) == ("completed", 1)


def test_a_superseded_attempts_result_is_refused():
    rig, first, _ = two_machines()
    job = rig.submit("ann", "chat", size=20)
    rig.run(3)
    first.frozen = True
    rig.run(10)
    assert (job.agent, job.attempt, job.processed) == ("b", 2, 3)
    first.frozen, first.held[job.id] = (
        False,
        JobReport(job.id, 1, "completed", "portable", 0.0, result=b'"stale"'),
    )
    rig.run(17)
    assert job.result == b'"done"' and not first.held


def test_a_tied_job_starts_over_when_its_machine_is_lost():
    rig, first, _ = two_machines("pinned")
    job = rig.submit("ann", "chat")
    rig.run(3)
    first.frozen = True
    rig.run(10)
    assert (job.agent, job.processed, job.submitted_at) == ("b", 0, 0)


def test_a_job_that_keeps_killing_its_agent_fails():
    rig = Rig(plan(chat=network(ann=1)), max_attempts=3)
    job = rig.submit("ann", "chat")
    for boot in "123":
        assert not job.finished
        rig.agent("a", "chat", boot=boot).frozen = True
        rig.run(10)
    assert not job.finished  # the last agent may only be cut off
    rig.run(30)
    assert job.state == "failed" and "gave up after 3 attempts" in job.error


def test_a_will_stops_new_jobs_but_an_earlier_connections_will_is_ignored():
    rig, first, second = two_machines(capacity=2)
    first.connection = 2
    rig.run()
    rig.core.receive(first.id.name, Offline(first.id.boot, 1), rig.now)
    rig.core.receive(second.id.name, Offline(second.id.boot, 1), rig.now)
    jobs = rig.submit("ann", "chat"), rig.submit("bob", "chat")
    assert [job.agent for job in jobs] == ["a", None]


def test_a_lost_start_is_made_good():
    rig = Rig(plan(chat=network(ann=1)))
    machine = rig.agent("a", "chat")
    machine.frozen = True
    job = rig.submit("ann", "chat", size=2)
    machine.frozen = False
    rig.run(3)
    assert (job.state, job.failures) == ("completed", 0)


def test_a_gap_in_the_output_is_asked_for_again_before_the_job_completes():
    rig, machine, _ = two_machines()
    job = rig.submit("ann", "chat")
    machine.held[job.id] = JobReport(
        job.id, 1, "completed", "portable", 0.0, offset=1, output=[b"2"], result=b"0"
    )
    rig.report(machine)
    (send,) = (effect for effect in rig.core.effects(rig.now) if isinstance(effect, Send))
    assert [order.action for order in send.command.orders] == ["rewind"] and job.output == []
    machine.held[job.id] = JobReport(
        job.id, 1, "completed", "portable", 0.0, output=[b"1", b"2"], result=b"0"
    )
    rig.report(machine)
    rig.settle()
    assert (job.state, job.output) == ("completed", [b"1", b"2"])


def test_an_outcome_is_hidden_and_unacknowledged_until_it_is_durable():
    rig, machine, _ = two_machines()
    job = rig.submit("ann", "chat", size=1)
    rig.disk_works = False
    rig.run(3)
    rig.core.cancel(job.id, rig.now)
    assert not job.finished and job.id in machine.held
    rig.core.stored([told.record for told in rig.told if isinstance(told, Save)][-1:])
    rig.run()
    assert job.state == "completed" and not machine.held


def test_a_submission_that_cannot_be_written_never_runs_and_frees_its_buffer():
    rig, machine, _ = two_machines()
    rig.disk_works = False
    job = rig.submit("ann", "chat")
    rig.run(2)
    rig.core.withdraw(job.id, rig.now)
    assert not machine.held and not rig.core.state.buffers.queues


def test_a_connected_request_starts_moves_and_ends_without_the_store():
    rig, machine, _ = two_machines()
    rig.disk_works = False
    job = rig.submit("ann", "chat", source="openai")
    assert job.id in machine.held and list(rig.core.views.jobs(accepted_only=True)) == [job]
    machine.held[job.id].state = "lost"
    rig.report(machine)
    rig.settle()
    other = next(one for one in rig.machines.values() if job.id in one.held and one.held[job.id].attempt == 2)
    other.held[job.id].state = "completed"
    rig.report(other)
    assert job.state == "completed" and not rig.core.state.entries


def test_after_deadlines_pass_every_structure_is_empty():
    rig, first, second = two_machines("pinned")
    jobs = [rig.submit(user, "chat", deadline=4.0) for user in ("ann", "bob") * 3]
    jobs.append(rig.submit("ann", "chat", size=1, deadline=1e9))
    rig.run(7)
    assert [job.error for job in jobs] == ["the deadline passed"] * 6 + [None]
    state = rig.core.state
    assert not any([state.entries, state.buffers.queues, state.ranking.entries, state.ranking.waiting])
    assert not any([state.deadlines, state.fleet.pausing, first.held, second.held, *state.fleet.places.used])
    assert not any(agent.assignments or agent.orders for agent in state.fleet.agents.values())


def test_a_new_daemon_adopts_running_and_paused_jobs():
    rig = Rig(plan(chat=network(light=1, heavy=100)))
    rig.agent("a", "chat", mode="pinned")
    light = rig.submit("light", "chat", size=5)
    heavy = rig.submit("heavy", "chat", size=4)
    rig.run(2)
    rig.restart()
    rig.run(7)
    outcomes = [rig.rows[job.id] for job in (heavy, light)]
    assert [(row.state, row.attempt, row.finished_at) for row in outcomes] == [
        ("completed", 1, 5),
        ("completed", 1, 9),
    ]


def test_a_new_daemon_counts_a_silent_agent_as_busy_until_its_lease_ends():
    rig, first, second = two_machines(capacity=2)
    old = rig.submit("ann", "chat")
    first.frozen = True
    rig.restart()
    new = rig.submit("bob", "chat", size=2)
    rig.run(9)
    assert new.state == "completed" and not second.held
    rig.run(1)
    assert old.id in second.held


def test_jobs_of_a_network_that_has_left_the_config_fail_with_the_reason():
    rig, _, _ = two_machines()
    job = rig.submit("ann", "chat")
    rig.restart(plan(code=network(ann=1)))
    assert rig.rows[job.id].error == "network 'chat' is no longer in the config"


def test_a_new_attempt_waits_until_it_is_stored():
    rig, first, second = two_machines()
    job = rig.submit("ann", "chat")
    first.frozen, rig.disk_works = True, False
    rig.run(12)
    assert job.attempt == 2 and not second.held
    rig.core.stored([told.record for told in rig.told if isinstance(told, Save)][-1:])
    rig.settle()
    assert second.held[job.id].attempt == 2


def test_a_copy_that_missed_one_restart_is_not_adopted_after_the_next():
    rig, first, second = two_machines()
    job = rig.submit("ann", "chat", size=20)
    first.frozen = True
    first.held[job.id] = JobReport(
        job.id, 1, "completed", "portable", 0.0, output=[b'"a1"', b'"a2"'], result=b'"stale"'
    )
    rig.restart()
    rig.run(10)
    second.held[job.id].output = [b'"b1"']
    rig.run()
    first.frozen = False
    rig.restart()
    rig.run(19)
    assert rig.rows[job.id].result == b'"done"'


def test_a_job_found_running_behind_an_unstored_outcome_is_not_started_a_second_time():
    rig, first, second = two_machines(capacity=2)
    ahead, behind = rig.submit("ann", "chat", size=1), rig.submit("ann", "chat", size=5)
    rig.disk_works = False
    rig.run()
    assert behind.id in second.held
    rig.disk_works = True
    rig.machines = dict(reversed(rig.machines.items()))  # so that the job behind is reported first
    rig.restart()
    assert rig.rows[ahead.id].state == "completed"
    assert behind.id in second.held and behind.id not in first.held
    assert [told.job.id for told in rig.told if isinstance(told, Started) and told.agent == "a"] == [ahead.id]


def test_a_daemon_that_may_have_been_replaced_gives_no_lease_away():
    rig, first, _ = two_machines()
    job = rig.submit("ann", "chat")
    rig.core.expire(now=11, led_at=9.5)
    assert job.agent == "a" and first.id in rig.core.state.fleet.agents
    rig.core.expire(now=11, led_at=10.5)
    assert job.state == "queued" and first.id not in rig.core.state.fleet.agents


def run_with_a_deaf_agent(rig, machine, slots):
    """Its heartbeats arrive, and no command reaches it."""
    for _ in range(slots):
        machine.frozen = False
        rig.report(machine, heartbeat=True, accepting=False)
        machine.frozen = True
        rig.run()


def test_an_agent_that_reports_but_cannot_hear_loses_its_jobs():
    rig, first, _ = two_machines()
    first.frozen = True
    job = rig.submit("ann", "chat", size=1)
    run_with_a_deaf_agent(rig, first, slots=21)
    assert (job.state, job.agent) == ("completed", "b")


def test_an_agent_that_reports_but_cannot_hear_does_not_hold_up_recovery_for_ever():
    rig, first, _ = two_machines()
    first.frozen = True
    job = rig.submit("ann", "chat", size=1)
    rig.restart()
    run_with_a_deaf_agent(rig, first, slots=21)
    assert rig.rows[job.id].state == "completed"


def test_an_agent_that_came_back_gets_no_job_until_its_latest_enrolment_is_stored():
    rig = Rig(plan(chat=network(ann=1)))
    job, agent = rig.submit("ann", "chat"), AgentId("a", "first")
    rig.core.receive(agent.name, report(agent.boot, 1, epoch=0, applied=0), now=0)
    rig.core.expire(now=10)
    rig.core.receive(agent.name, report(agent.boot, 2, epoch=0, applied=0), now=11)
    *writes, send = rig.core.effects(now=11)
    assert [type(one) for one in writes if isinstance(one, Enrol | AgentGone)] == [Enrol, AgentGone, Enrol]
    rig.core.receive(
        agent.name,
        report(agent.boot, 3, epoch=1, applied=send.command.seq),
        now=11,
    )
    for state in ("queued", "running"):
        rig.core.enrolled(agent)
        rig.core.effects(now=11)
        assert job.state == state


def test_a_deposed_daemon_gives_away_no_place_that_its_successors_agent_frees():
    rig, first, second = two_machines()
    rig.submit("ann", "chat")
    rig.submit("bob", "chat")
    assert first.held and not second.held
    rig.core.receive("a", report("first", 99, 2, 1, accepting=False, leaving=True), now=0)
    rig.settle()
    assert not second.held


def test_a_new_daemon_waits_for_the_longer_of_the_stored_lease_and_its_own():
    rig, first, second = two_machines(lease=3)
    job = rig.submit("ann", "chat")
    first.frozen = True
    rig.restart()
    rig.run(9)
    assert not second.held
    rig.run()
    assert job.id in second.held


def test_checkpoints_share_the_log_so_that_the_store_writes_only_new_pieces():
    rig, machine, _ = two_machines()
    job = rig.submit("ann", "chat")
    rig.run()
    assert rig.rows[job.id].output is not job.output
    machine.held[job.id].output = [b"1"]
    rig.run()
    assert rig.rows[job.id] is not job and rig.rows[job.id].output is job.output


def test_a_log_that_has_passed_its_last_checkpoint_is_not_stored():
    rig, machine, _ = two_machines()
    job = rig.submit("ann", "chat")
    held = machine.held[job.id]
    held.output = [b"1"]
    rig.run()
    held.mode, held.output = "atomic", [b"1", b'"no checkpoint"']
    rig.report(machine)
    rig.settle()
    assert (len(job.output), rig.rows[job.id].output) == (2, [])


def test_a_job_found_running_keeps_when_it_started():
    rig, machine, _ = two_machines("pinned")
    job = rig.submit("ann", "chat", size=5)
    rig.rows[job.id] = Job(job.id, "ann", "chat", b"5", 0.0)
    rig.now, machine.held[job.id].processed = 3.0, 2.0
    rig.restart()
    assert rig.core.views.job(job.id).started_at == 1.0


def test_a_blameless_loss_spends_no_attempt():
    rig, machine, _ = two_machines(max_attempts=1)
    job = rig.submit("ann", "chat", size=2)
    machine.held[job.id].state, machine.held[job.id].blameless = "lost", True
    rig.run(4)
    assert (job.state, job.failures) == ("completed", 0)
