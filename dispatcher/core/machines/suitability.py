"""Which offers could run a job."""

import math

from dispatcher.beliefs.prompt import Prompt
from dispatcher.core.entities import Entry, Network, Offer
from dispatcher.core.machines.models import serve_alike


def suits(offer: Offer, entry: Entry) -> bool:
    """Whether its engine could run the job, busy or not."""
    prompt, network = entry.job.prompt, offer.network
    if prompt is None or entry.generation is None or not network.generates:
        return True
    context = context_for(network, entry)

    def fits(one: Offer) -> bool:
        return one.engine.context_for(prompt) >= context and _can_serve(one, prompt)

    # With no engine left that fits it and can go on with its answer, it begins again on any.
    if (
        entry.job.output
        and not _continues(offer)
        and any(_continues(one) and fits(one) for one in network.offers)
    ):
        return False
    return fits(offer)


def may_take(offer: Offer, entry: Entry) -> bool:
    """Whether the job's past lets it start there now."""
    if entry.suspicion and entry.suspicion.is_suspect and entry.suspicion.confined_to is not offer:
        return False
    # An earlier copy of the job could be mistaken for the new one.
    copy = offer.agent.assignments.get(entry.job.id)
    return copy is None or copy.state == "released"


def context_for(network: Network, entry: Entry) -> float:
    """The context that an engine must have for this job. The largest is left to judge for itself.

    An agent hands over an answer that fills its context, so it needs room only for a likely one.
    """
    generation, prompt = entry.generation, entry.job.prompt
    assert generation and prompt
    largest_usable, largest = largest_contexts(network, prompt)
    # But an answer that has begun waits for one that can hold it, or it would end as if it were whole.
    least = (
        generation.least_context
        if generation.written and generation.least_context <= generation.owed_context
        else min(generation.least_context, largest)
    )
    return max(least, min(generation.ample_context, largest_usable))


def largest_contexts(network: Network, prompt: Prompt) -> tuple[float, float]:
    """The last two of `Network.contexts`, among the engines that could have this request."""
    _, usable, largest = network.contexts
    if prompt.machine or prompt.engine:
        able = (one.engine.context for one in network.offers if one.pooled and _can_serve(one, prompt))
        usable = largest = max(able, default=largest)
    return usable, largest


def largest_context_of_model(offer: Offer) -> float:
    """Among the engines that could go on with an answer that this one began."""
    largest = 0.0
    for other in offer.network.offers:
        if other.pooled and largest < other.engine.context < math.inf:
            mine, theirs = offer.facts, other.facts
            if mine == theirs or (mine and theirs and serve_alike(mine, theirs)):
                largest = other.engine.context
    return largest


def _continues(offer: Offer) -> bool:
    return offer.facts is not None and offer.facts.continues


def _can_serve(offer: Offer, prompt: Prompt) -> bool:
    can_read = prompt.engine in ("", offer.facts.kind) if offer.facts else not prompt.engine
    return can_read and prompt.machine in (None, offer.name)
