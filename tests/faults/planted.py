"""Plausible bugs, to show that the simulation would catch them. Each wraps one method of the real code."""

from dataclasses import replace

import msgspec

from dispatcher.agent.lease import Lease
from dispatcher.agent.offers import Offers
from dispatcher.agent.state import AgentState
from dispatcher.beliefs.disk import Disk
from dispatcher.beliefs.files import Files
from dispatcher.core.decision.survey import Survey
from dispatcher.core.effects import Enrol
from dispatcher.core.jobs.buffers import Buffers
from dispatcher.core.jobs.lifecycle import Lifecycle
from dispatcher.core.jobs.recovery import Recovery
from dispatcher.core.jobs.refusal import Refused
from dispatcher.core.machines.admission import Admission
from dispatcher.core.machines.blame import Blame
from dispatcher.core.machines.fleet import Fleet
from dispatcher.core.machines.health import HealthWatch
from dispatcher.core.machines.leases import Leases
from dispatcher.core.machines.reconciler import Reconciler
from dispatcher.core.machines.transfers import Transfers
from dispatcher.core.scheduler import Scheduler
from dispatcher.daemon.loop.journal import Journal
from dispatcher.protocol.disk import Outcome
from dispatcher.protocol.parts import Channel, Window
from policies.system import NetworkSpec
from tests.faults.saving import SavingWorld
from tests.faults.world import World

BUGS = []


def plant(owner, method, breaks, first_seed=0, world=World):
    """The function is called in the method's place, with the real one first. `breaks` names promises.

    The search for a bug that few seeds show begins at `first_seed`, which is only there to save time.
    """

    def register(bug):
        real = getattr(owner, method)

        def install(monkeypatch):
            monkeypatch.setattr(owner, method, lambda *given, **named: bug(real, *given, **named))

        BUGS.append((bug.__name__, install, breaks, first_seed, world))
        return bug

    return register


@plant(Lease, "renew", breaks={"lease"})
def the_lease_counts_from_when_a_command_arrives(real, lease, ack, seconds, now):
    lease._sent[-1] = now
    return real(lease, lease._seq, seconds, now)


@plant(AgentState, "command", breaks={"attempts", "capacity", "one place"})
def an_agent_obeys_stale_commands(real, state, command, now):
    state.applied = (0, 0)
    real(state, command, now)


@plant(Leases, "offline", breaks={"lease"})
def a_last_will_frees_an_agents_jobs(real, leases, agent_id, connection):
    if agent := leases._fleet.agents.get(agent_id):
        agent.expires_at = 0


@plant(Scheduler, "expire", breaks={"lease"}, first_seed=229)
def a_replaced_daemon_gives_leases_away(real, core, now, led_at, connected):
    real(core, now, connected=connected)


@plant(Lifecycle, "pause", breaks={"capacity"})
def a_place_is_freed_before_its_job_has_stopped(real, state, entry, now):
    real(state, entry, now)
    state.fleet.observe(entry.assignment, "stopped", now)


@plant(Scheduler, "recover", breaks={"attempts", "capacity", "one place"})
def a_new_daemon_does_not_wait_for_earlier_agents(real, core, jobs, agents, now, grace):
    real(core, jobs, [], now, grace)


@plant(Scheduler, "recover", breaks={"age"})
def a_restart_resets_ages(real, core, jobs, agents, now, grace):
    real(core, [replace(job, submitted_at=now) for job in jobs], agents, now, grace)


@plant(Scheduler, "recover", breaks={"never lost"})
def a_restart_forgets_jobs_that_had_started(real, core, jobs, agents, now, grace):
    real(core, [job for job in jobs if job.started_at is None], agents, now, grace)


@plant(Lifecycle, "finish", breaks={"one outcome"})
def an_outcome_is_shown_before_it_is_stored(real, state, entry, *details, **named):
    real(state, entry, *details, **named)
    if entry.job.lifetime == "durable":
        state.close(entry, entry.outcome)


@plant(Leases, "report", breaks={"superseded"})
def any_attempts_result_is_accepted(real, reconciler, agent_id, report, now):
    for held in report.jobs:
        entry = reconciler._jobs.entries.get(held.job)
        stale = entry and entry.outcome is None and held.attempt != entry.job.attempt
        if stale and held.state == "completed" and not held.brief:
            reconciler._jobs.finish(entry, now, "completed", bytes(held.result))
    return real(reconciler, agent_id, report, now)


@plant(Reconciler, "_take_progress", breaks={"log"})
def a_gap_in_the_log_goes_unnoticed(real, reconciler, entry, hold, held, now):
    return real(
        reconciler,
        entry,
        hold,
        msgspec.structs.replace(held, offset=min(held.offset, len(entry.job.output))),
        now,
    )


@plant(Buffers, "admit", breaks={"buffers"})
def a_full_buffer_admits_a_job(real, buffers, job, system, settings):
    try:
        return real(buffers, job, system, settings)
    except Refused as refusal:
        if refusal.code != "buffer_full":
            raise
        return system.profile(job.network, job.user)


@plant(NetworkSpec, "buffers", breaks={"buffers", "age"})
def a_user_gets_a_buffer_too_many(real, network, user):
    return real(network, user) + 1


@plant(Survey, "_may_pause", breaks={"restart"}, first_seed=169)
def a_stream_that_has_begun_is_restarted(real, survey, assignment, now):
    if (entry := assignment.entry) is None:
        return False
    output, entry.job.output = entry.job.output, []
    may_pause = real(survey, assignment, now)
    entry.job.output = output
    return may_pause


@plant(Leases, "_renew", breaks={"all finish"})
def a_deaf_agent_keeps_its_lease(real, reconciler, agent, applied, now):
    agent.deaf_at = now + 1
    real(reconciler, agent, applied, now)


@plant(Reconciler, "answer_heartbeat", breaks={"all empty", "all finish"})
def a_lost_order_is_never_repeated(real, reconciler, agent, applied, now):
    reconciler._outbox.contact(agent)


@plant(Reconciler, "answer_heartbeat", breaks={"quiet"})
def every_heartbeat_draws_a_poll(real, reconciler, agent, applied, now):
    real(reconciler, agent, applied, now)
    agent.poll = True


@plant(Window, "learn", breaks={"link"})
def parts_are_sent_as_fast_as_they_can_be_made(real, window, mark, now, delay):
    window.size = 2**20


@plant(AgentState, "_meet", breaks={"size"})
def results_are_sent_whole(real, state, epoch, now):
    real(state, epoch, now)
    state._in_parts = False
    state.outgoing = lambda report, now: [*filter(None, [report]), *state._channel.flush(now)]


@plant(Channel, "_take_receipt", breaks={"all finish"})
def a_lost_part_is_never_sent_again(real, channel, receipt, now):
    sent = {number: parcel.sent for number, parcel in channel._outbox.items()}
    real(channel, receipt, now)
    for number, parcel in channel._outbox.items():
        parcel.sent = sent[number]


@plant(AgentState, "suspend", breaks={"capacity", "one place", "lease"}, first_seed=409)
def work_that_is_kept_runs_on(real, state, now, stalled=False):
    pinned = [job for job in state.jobs.values() if job.mode == "pinned" and job.state == "running"]
    for job in pinned:
        job.state = "paused"
    real(state, now, stalled)
    for job in pinned:
        job.state = "running"


@plant(Recovery, "claim", breaks={"kept work"})
def an_agent_that_comes_back_loses_its_work(real, recovery, offer, held, now):
    if not offer.ghost and (entry := recovery._jobs.entries.get(held.job)):
        entry.reclaimable = False
    return real(recovery, offer, held, now)


@plant(Lifecycle, "start", breaks={"attempts", "superseded"})
def a_job_moves_on_within_an_attempt_that_may_come_back(real, state, entry, *details):
    entry.reclaimable = False
    real(state, entry, *details)


@plant(Fleet, "_discount_ghosts", breaks={"capacity"})
def a_silent_agents_places_are_given_to_others(real, fleet):
    for network in fleet.networks.values():
        network.found = 99
    real(fleet)


@plant(Blame, "offline", breaks={"healthy job"})
def the_brokers_absence_spends_attempts(real, blame, now):
    blame._pardon = lambda *_: None


@plant(Blame, "_note", breaks={"healthy job"})
def neighbours_share_the_blame(real, blame, entry, assignment, ran, silent):
    assignment.crowdings = assignment.offer.crowdings
    real(blame, entry, assignment, ran, silent)


@plant(Blame, "confine", breaks={"all finish"})
def suspects_are_not_run_apart(real, blame):
    for record in blame._records.values():
        record.is_suspect = False
    real(blame)


@plant(HealthWatch, "failed", breaks={"sick agent"})
def a_sick_agent_is_never_set_aside(real, watch, assignment, user, now, admitted=False):
    pass


@plant(HealthWatch, "review", breaks={"all empty", "all finish"})
def an_agent_that_was_set_aside_is_never_probed(real, watch, now):
    pass


@plant(Fleet, "add", breaks={"capacity"})
def an_engines_slots_are_not_shared(real, fleet, agent, told):
    offer = real(fleet, agent, told)
    offer.engine_key, offer.lent, offer.lent_alike = offer.group, 0, 0
    return offer


@plant(Admission, "_enrol_if_changed", breaks={"enrolment"})
def an_offer_that_comes_later_is_not_written_down(real, admission, agent):
    is_first = not agent.enrolment
    real(admission, agent)
    effects = admission._jobs.effects
    if not is_first and effects and isinstance(effects[-1], Enrol):
        admission.enrolled(effects.pop().enrolment.agent)


@plant(Offers, "add_news", breaks={"all finish", "all empty"})
def a_change_of_offers_is_told_only_once(real, offers, report):
    real(offers, report)
    if offers.known and report.offers:
        offers._offers[report.offers[0].id].version = offers.known


@plant(Offers, "add_news", breaks={"quiet"})
def every_report_repeats_the_offers(real, offers, report):
    offers.known = 0
    real(offers, report)


@plant(AgentState, "committed", breaks={"progress"})
def a_job_stays_portable_past_its_last_checkpoint(real, state, job_id, reason=""):
    real(state, job_id, reason)
    state.jobs[job_id].mode = "portable"


@plant(Journal, "save", breaks={"connected"})
def a_connected_requests_text_is_stored(real, journal, record):
    journal.keeps_prompts = True
    real(journal, record)


@plant(Transfers, "_saved", breaks={"restore"}, world=SavingWorld)
def a_save_that_was_not_answered_counts(real, transfers, transfer, step, outcome, now):
    real(transfers, transfer, step, Outcome("done", step.file.tokens, 10**6), now)


@plant(Files, "recover", breaks={"forgetting"}, world=SavingWorld)
def a_later_daemon_forgets_what_was_being_written(real, files, stored, *details):
    stored = list(stored)
    real(files, [file for file in stored if file.state != "writing"], *details)
    files.changed.update(file.name for file in stored)


@plant(Disk, "_usable", breaks={"restore"}, world=SavingWorld)
def another_models_file_is_taken_for_ours(real, disk, now):
    for file in disk.files.whole():
        file.signature = disk.facts.signature
    return real(disk, now)
