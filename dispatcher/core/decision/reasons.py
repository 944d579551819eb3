"""The plan's last decision about a generation, in an operator's words."""

from dispatcher.beliefs.generation import Generation
from dispatcher.core.entities import EngineName
from dispatcher.plan.options import Option
from dispatcher.plan.plan import Decision, Reason

_WAITS: dict[Reason, str] = {
    "room": "has no room for it beside sessions that are about to return. It waits until they have gone, or "
    "until its own wait costs more than their prefill",
    "swap": "must first end another model's answers, or those in a smaller context, and then load this one",
    "slots": "has no free slot",
    "capacity": "must wait for a place within `capacity`, or on its machine",
    "memory": "hasn't the memory for it yet",
    "prefill": "has other prompts to prefill first",
    "decode": "is first ending the answers of heavier users, which its prompt would stall",
    "disk": "is saving or restoring a session",
    "saving": "is first saving the sessions that it would displace",
    "restoring": "is first restoring them from its disk",
    "making_way": "has a job in the way, which is being paused for it",
    "probe": "may not be the fastest. A small probe is timing the engines whose pace is unknown",
}
_PAUSES: dict[Reason, str] = {
    "in_the_way": "to make way for a request that gains more than this one loses, or that must go first",
    "move": "to move it to {engine}, where it should end in {seconds} instead of {plain}",
    "draining": "because that machine is draining",
    "missed": "because the engine has lost its session, which will be restored from the disk instead",
    "outranked": "because the policy has given its place to another job",
}


def why_it_waits(generation: Generation, now: float) -> str | None:
    """None if no plan has come to it since it last ran."""
    decision = generation.decision
    if not (
        decision and decision.action in ("wait", "transfer") and decision.option and generation.starts_between
    ):
        return None
    option, (earliest, latest) = decision.option, generation.starts_between
    cached = option.hit.cached
    merit = (
        f"probably has {cached:,.0f} of its tokens {'saved' if option.hit.restore else 'cached'}"
        if cached >= 1
        else "would run it at the least cost"
    )
    held = f"It is held for {_name(option)}, which {merit} but {_WAITS[decision.reason]}."
    return f"{held} {when(earliest - now, latest - now)} The plan's reason is `{decision.reason}`."


def when(earliest: float, latest: float) -> str:
    """The seconds until a start."""
    if latest < 1:
        return "It should start at any moment."
    if earliest < 1:
        return f"It should start within {_seconds(latest)}."
    if _seconds(earliest) == _seconds(latest):
        return f"It should start in about {_seconds(latest)}."
    return f"It should start in {_seconds(earliest)} to {_seconds(latest)}."


def why_there(decision: Decision | None) -> str:
    """For a running generation. Empty if this daemon's plan didn't start it."""
    if not (decision and decision.action == "start" and decision.option and decision.plain):
        return ""
    option, plain, context = decision.option, decision.plain, decision.request.context
    cached = f"probably held {option.hit.cached:,.0f} of its {context:,.0f} prompt tokens in its cache"
    if option.hit.cached < 1:
        cached = f"had about {context:,.0f} prompt tokens to prefill"
    text = f" That engine {cached}, and was expected to end the answer in {_seconds(option.seconds)}."
    if option.hit.slot is not None:
        text += f" It was given slot {option.hit.slot}, since the engine's own choice would have lost more."
    elif decision.reason == "spread":
        text += f" It was sent there because sessions kept evicting each other on {_name(plain)}."
    elif decision.reason == "cheaper":
        others = "" if plain.seconds > option.seconds else ", but that would have cost other jobs more"
        text += (
            f" A plain router would have chosen {_name(plain)}, to end in {_seconds(plain.seconds)}{others}."
        )
    elif len(decision.request.engines) == 1:
        text += " It was the only engine that could take it."
    else:
        text += " A plain router would have chosen it too."
    if decision.overtaken:
        text += " It overtook an earlier, longer request."
    return f"{text} The plan's reason is `{decision.reason}`."


def why_paused(decision: Decision | None) -> str:
    """The end of a sentence that says where it is being paused."""
    if not (decision and decision.action == "pause"):
        return "."
    option, plain, why = decision.option, decision.plain, _PAUSES[decision.reason]
    if option and plain:
        why = why.format(
            engine=_name(option), seconds=_seconds(option.seconds), plain=_seconds(plain.seconds)
        )
    return f", {why}. The plan's reason is `{decision.reason}`."


def _name(option: Option) -> str:
    assert isinstance(option.engine.name, EngineName)
    return option.engine.name.offer


def _seconds(seconds: float) -> str:
    return f"{seconds:,.0f} s" if seconds >= 9.95 else f"{seconds:.2g} s"
