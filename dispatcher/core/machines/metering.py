"""Learns from the token counts in agents' reports."""

from dispatcher.core.effects import FirstToken, Tokens
from dispatcher.core.entities import Entry, Offer
from dispatcher.core.jobs.job import Usage
from dispatcher.core.jobs.lifecycle import Lifecycle
from dispatcher.protocol.messages import JobReport, Report
from policies.engines.engine import Run

_FASTEST = 10_000  # tokens a second for one job; a count that would need more is nonsense
_DISTRUST_SECONDS = 600.0  # after nonsense, an agent teaches its network nothing for this long


def meter(state: Lifecycle, offer: Offer, report: Report, applied: int, now: float) -> None:
    """Call it before the report is reconciled, while the jobs that end in it still have their runs."""
    engine, progress, busy = offer.engine, [], False
    totals = Tokens(offer.network.name)
    for reported in report.jobs:
        run = engine.runs.get(reported.job)
        if run is None:
            continue
        assignment = offer.assignments[reported.job]
        if reported.attempt != assignment.attempt or applied < assignment.run_seq:
            continue
        busy = busy or reported.state == "running"
        new = reported.tokens - run.written
        if new and not 0 < new <= _FASTEST * (now - run.started_at + 1):
            engine.distrusted_until = now + _DISTRUST_SECONDS
        elif new:
            run.written += new
            run.demand.written = run.carried + run.written
            totals.output += new
            progress.append((run, new))
        if assignment.entry and (
            run in engine.readers
            or run.demand.written >= run.demand.review_at
            or reported.state != "running"
            or (reported.prompt_tokens is not None and not run.prompt_told)
        ):
            _review(state, offer, assignment.entry, run, reported, totals, now)
    engine.observe(progress, busy, now)
    for reported in report.jobs:
        if reported.cached_tokens is not None or reported.state == "completed":
            _count_cached(state, offer, reported, totals, now)
    if totals.output or totals.prompt or totals.cached:
        state.effects.append(totals)


def _review(
    state: Lifecycle, offer: Offer, entry: Entry, run: Run, reported: JobReport, totals: Tokens, now: float
) -> None:
    job, demand, sizes = entry.job, run.demand, offer.network.sizes
    first_token_at, prompt_tokens, cached_tokens, *_ = job.usage or Usage()
    if reported.prompt_tokens is not None and not run.prompt_told:
        run.prompt_told, estimate = True, demand.prompt_tokens
        if not demand.could_have(reported.prompt_tokens):
            offer.engine.distrusted_until = now + _DISTRUST_SECONDS
        elif not demand.counted and now > offer.engine.distrusted_until:
            sizes.count_prompt(demand, reported.prompt_tokens)
        run.uncached *= demand.prompt_tokens / estimate
        prompt_tokens = round(demand.prompt_tokens)
        totals.prompt += prompt_tokens + run.carried
    if run.written and first_token_at is None:
        first_token_at = now
        state.effects.append(FirstToken(job))
    facts = offer.engine.facts
    assert facts is not None
    job.usage = Usage(
        first_token_at,
        prompt_tokens,
        cached_tokens,
        demand.written,
        engine_slots=offer.ceiling,
        engine_memory=facts.memory or None,
        engine_slotted=facts.slotted,
        ending=reported.ending,
        pausable=reported.mode == "portable",
    )
    if run.written:
        if now > offer.engine.distrusted_until:
            sizes.learn(demand, completed=reported.state == "completed")
        sizes.estimate(demand)
        demand.uncached = 0.0
        state.refresh(entry)


def _count_cached(state: Lifecycle, offer: Offer, reported: JobReport, totals: Tokens, now: float) -> None:
    run, engine = offer.engine.runs.get(reported.job), offer.engine
    if run is None or run.cache_told or not (run.written or run.prompt_told):
        return
    run.cache_told, cached = True, reported.cached_tokens
    if cached is not None:
        cached = min(cached, round(run.demand.prompt_tokens) + run.carried)
        run.uncached = max(1.0, run.demand.prompt_tokens + run.carried - cached)
        totals.cached += cached
        entry = state.entries.get(reported.job)
        if entry and (usage := entry.job.usage) and usage.cached_tokens is None:
            entry.job.usage = usage._replace(cached_tokens=min(cached, round(run.demand.prompt_tokens)))
    engine.learn_cache(run, cached, now)
