"""Learns from the token counts in agents' reports."""

from dispatcher.beliefs.run import Run
from dispatcher.core.effects import FirstToken, Tokens, WorkLost
from dispatcher.core.entities import Entry, Offer
from dispatcher.core.jobs.job import Usage
from dispatcher.core.jobs.lifecycle import Lifecycle
from dispatcher.plan import constants as k
from dispatcher.protocol.messages import JobReport, Report

_FASTEST = 10_000  # tokens a second for one job; a count that would need more is nonsense


def meter(state: Lifecycle, offer: Offer, report: Report, applied: int, now: float) -> None:
    """Call it before the report is reconciled, while the jobs that end in it still have their runs."""
    engine, totals = offer.engine, Tokens(offer.network.name)
    progress, news = list[tuple[Run, int]](), list[tuple[Entry, Run, JobReport]]()
    for reported in report.jobs:
        if (run := engine.runs.get(reported.job)) is None:
            continue
        assignment, generation = offer.assignments[reported.job], run.generation
        if reported.attempt != assignment.attempt or applied < assignment.run_seq:
            continue
        run.is_unseen |= generation.prompt.counted_at_end and reported.mode == "atomic" and not run.written
        new = reported.tokens - run.written
        if new and not 0 < new <= _FASTEST * (now - run.started_at + 1):
            engine.distrusted_until = now + k.LONG_MEMORY
        elif new:
            if generation.carried and not run.written:
                state.effects.append(WorkLost(offer.network.name, "preemption", now - run.started_at))
            run.written += new
            generation.written = generation.carried + run.written
            totals.output += new
            progress.append((run, new))
        if reported.slot is not None and run.slot != reported.slot:
            engine.took_slot(run, reported.slot)
        has_counts = _take_counts(offer, run, reported, totals, now)
        is_due = generation.written >= generation.review_at or (new and run in engine.prefilling)
        if assignment.entry and (has_counts or is_due or reported.state != "running"):
            news.append((assignment.entry, run, reported))
    engine.observe(progress, now)
    for entry, run, reported in news:
        _review(state, offer, entry, run, reported, now)
        if reported.state == "completed":
            engine.completed(run, now)
    if totals.output or totals.prompt or totals.cached:
        state.effects.append(totals)


def adopt(entry: Entry, offer: Offer, reported: JobReport) -> None:
    """Count the tokens of a job that went on while we heard nothing of it."""
    if (generation := entry.generation) and offer.facts:
        generation.written = generation.carried + reported.tokens
        usage = entry.job.usage or Usage(prompt_tokens=reported.prompt_tokens, ending=reported.ending)
        entry.job.usage = usage._replace(output_tokens=generation.written)


def _take_counts(offer: Offer, run: Run, reported: JobReport, totals: Tokens, now: float) -> bool:
    """The engine's own counts of the prompt. Returns whether they are new."""
    engine, generation, is_new = offer.engine, run.generation, False
    if reported.prompt_tokens is not None and not run.prompt_told:
        run.prompt_told, estimate, is_new = True, generation.prompt_tokens, True
        if not generation.could_have(reported.prompt_tokens):
            engine.distrusted_until = now + k.LONG_MEMORY
        elif not generation.counted:
            generation.prompt_tokens, generation.counted = max(1.0, reported.prompt_tokens), True
            if now > engine.distrusted_until:
                offer.network.traffic.learn_size(generation, reported.prompt_tokens)
        run.uncached *= generation.prompt_tokens / estimate
        totals.prompt += round(run.prompt)
    if reported.cached_tokens is not None and not run.cache_told and (run.prompt_told or run.written):
        run.cache_told = engine.tells_hits = is_new = True
        cached = min(reported.cached_tokens, round(run.prompt))
        totals.cached += cached
        if not run.cache_known:
            engine.learn_cache(run, cached, now)
    return is_new


def _review(state: Lifecycle, offer: Offer, entry: Entry, run: Run, reported: JobReport, now: float) -> None:
    job, generation, engine = entry.job, run.generation, offer.engine
    first_token_at, prompt_tokens, cached_tokens, *_ = job.usage or Usage()
    if run.prompt_told:
        prompt_tokens = round(generation.prompt_tokens)
    if (
        run.cache_told
        and (cached_tokens is None or not generation.carried)
        and reported.cached_tokens is not None
    ):
        cached_tokens = min(reported.cached_tokens, round(generation.prompt_tokens))
    if run.written and first_token_at is None:
        first_token_at = now
        state.effects.append(FirstToken(job))
    assert engine.facts is not None
    job.usage = Usage(
        first_token_at,
        prompt_tokens,
        cached_tokens,
        generation.written,
        engine_slots=offer.ceiling,
        engine_memory=engine.facts.memory or None,
        engine_slotted=engine.facts.slotted,
        ending=reported.ending,
        pausable=reported.mode == "portable",
    )
    if run.written or reported.state == "completed":
        if now > engine.distrusted_until:
            offer.network.traffic.learn_length(generation, completed=reported.state == "completed")
        offer.network.traffic.estimate(generation)
        generation.uncached, generation.redo = 0.0, engine.redo(run, now)
        state.refresh(entry)
