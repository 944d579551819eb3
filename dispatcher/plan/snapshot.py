"""What the plan is given: the engines, the waiting requests and some running ones, at one moment.

It is plain data, and all of it is belief. Times are seconds from now. A job's *rate* is its weight times the
age at which it will end, which is what delaying it by a second costs.
"""

import math
from collections.abc import Container, Hashable, Mapping, Sequence
from typing import Literal, NamedTuple

# The ways in which the plan departs from a plain router. Each engine has an account for each.
Bet = Literal["hold", "slot", "overtake", "pause", "move", "unloaded", "save"]

CHUNK = 2048  # the prompt tokens that llama.cpp and vLLM prefill in one step, by default


class Pace(NamedTuple):
    """Seconds. A step decodes one token for every request whose prompt has been prefilled."""

    step: float  # for each step
    decode: float  # for each token decoded
    context: float  # for each token of context behind a token decoded
    prefill: float  # for each prompt token

    def gap(self, batch: float, context: float) -> float:
        """The time between one request's tokens, while no prompt is being prefilled."""
        return self.step + self.decode * batch + self.context * context

    def alone(self, prompt: float, output: float) -> float:
        """A request's time on an idle engine."""
        return prompt * self.prefill + output * self.gap(1, prompt)


# A small model on a GPU. It only fills in what no engine has shown yet.
TYPICAL = Pace(0.02, 2e-4, 1e-7, 2e-4)


class Save(NamedTuple):
    """To write the conversation in one slot to the engine's disk."""

    slot: int
    seconds: float  # for which every slot stands still
    spares: float  # the seconds of prefill that the file would spare, less the time to restore it
    chance: float  # that the conversation is lost from memory, and then wanted
    weight: float = 1.0


class Restore(NamedTuple):
    """To read a file into one slot."""

    file: str
    slot: int
    seconds: float
    without: float = 0.0  # the prompt's tokens that the engine would find without it


class Engine(NamedTuple):
    """One model on one machine."""

    name: Hashable
    pace: Pace = TYPICAL
    measured: bool = True  # otherwise its pace is only that of its model's other engines
    wants_probe: bool = False  # it is idle, and its pace is unknown, or slow and long unchecked
    probing: float | None = None  # for how long a probe has been out
    late: float = 0.0  # for how long its next token has been overdue, or its probe's answer
    stalled: bool = False  # it answers no checks, and may have frozen
    round_trip: float = 0.0  # of an order and its confirmation

    # Its places
    limits: Sequence[Hashable] = ()  # those of `Snapshot.places` that a start here takes, its own first
    slots: float = math.inf  # the requests that it runs at once. It queues any more itself
    slots_in_doubt: bool = False  # it is time to see whether it runs one more
    memory: float = math.inf  # the tokens that are free
    overflows: bool = False  # it breaks off every answer when its memory is full, as llama.cpp does

    # Its requests
    open: int = 0
    context: float = 0.0  # their tokens
    output: float = 0.0  # the tokens that one of them has yet to decode
    weight: float = 0.0
    price: float = 0.0  # the sum of their rates, and so what a second of its time is worth
    prefilling: int = 0  # those whose prompts have yet to be prefilled
    prefill: float = 0.0  # until they are
    next_end: float = 0.0  # until a slot comes free
    last_end: float = 0.0
    unchanged: float = 0.0  # since it last began one
    stretch: float = 1.0  # the factor by which prompts that come later will lengthen its steps
    reread: float = 0.0  # its time lately on tokens that it had evicted, and had to prefill again

    # Its model, where its machine swaps them
    loaded: bool = True
    load: float = 0.0  # what a load takes
    excludes: Mapping[Hashable, float] = {}  # by engine, the chance that the two can't be loaded together
    arrivals: float = 0.0  # the weight of the requests that it gets in a second
    queued_rate: float = 0.0  # its share of the rates of the requests that wait for its model

    # Its disk
    transferring: float = 0.0  # until a save or restore has ended, and the request that it was for has begun
    unsettled: float = 0.0  # until the last request that it was sent has surely taken its slot
    unsaved: Sequence[Save] = ()  # what it would lose if its model were unloaded

    # Its accounts
    stopped: Container[Bet] = ()  # the kinds of bet that have been losing here
    hold_pays: bool = False  # holding has saved its model's requests more than it has cost them
    debt: float = 0.0  # what it has cost to keep its model unloaded, beyond what that has saved


class Hit(NamedTuple):
    """One way in which a request could use an engine's cache: what it would find there, and evict."""

    cached: float = 0.0  # the leading tokens of its prompt
    evicted: float = 0.0  # other sessions' tokens, each counted by the chance that its session returns
    evicted_soon: float = 0.0  # the same, by the chance that it returns sooner than this prompt is prefilled
    victim_tokens: float = 0.0  # the context of the largest of those sessions
    victim_weight: float = 0.0  # the weight of the heaviest
    overwritten: float = 0.0  # all the tokens that it evicts, whether or not anyone is expected back for them
    shared: float = 0.0  # the cached tokens that running requests hold, and that take no more memory
    slot: int | None = None  # the slot to name. None leaves the choice to the engine
    restore: Restore | None = None  # this and the next must be done before it starts
    saves: Sequence[Save] = ()
    after_saves: "Hit | None" = None  # the same way, if the sessions that it displaces are saved first

    @property
    def stall(self) -> float:
        """The seconds that it takes at the disk."""
        return sum(save.seconds for save in self.saves) + (self.restore.seconds if self.restore else 0.0)


class Request(NamedTuple):
    id: str
    context: float = 0.0  # the tokens of its prompt, and of its answer so far
    output: float = 1.0  # the tokens that it is expected to decode yet
    engines: Sequence[Hashable] = ()  # those that could run it
    hits: Mapping[Hashable, Sequence[Hit]] = {}  # by engine, with the engine's own way first
    weight: float = 1.0
    age: float = 0.0
    rank: float = 0.0  # by the policy; the highest goes first
    model: str = ""
    line: Hashable = ""  # the models that share machines stand in one line
    seconds: float = 0.0  # its own time on a typical engine
    work: float = 0.0  # the engine's time that it takes from others
    loads: float = 0.0  # the part of that which goes on loading its model, and on loading another one back
    ample_output: float = 0.0  # the tokens that its answer is unlikely to pass
    slack: float = math.inf  # how much more our bets may delay it, before they have doubled its time
    turnaround: float = math.inf  # from its end to the request that its client sends next
    overdue: bool = False  # it has waited for `max_wait`
    promised: bool = False  # another has been paused for it, or the disk has done its part
    may_transfer: bool = True  # it hasn't waited for the disk in vain
    reloads: Container[Hashable] = ()  # the engines that must load again, to give it the context it asks for
    limits: Sequence[Hashable] = ()  # the places that it needs, if it is a job that is no generation

    @property
    def rate(self) -> float:
        return self.weight * (self.age + self.seconds)


class Running(NamedTuple):
    """A job that could be paused."""

    request: Request  # its `engines` are those that it may move to
    engine: Hashable | None = None  # None: it is no generation
    limits: Sequence[Hashable] = ()  # those in which it has a place
    prefill: float = 0.0  # until its prompt is prefilled
    redo: float = 0.0  # the engine's work that a pause would lose, even if it then went on here
    stopping: bool = False  # it has been told to pause already
    draining: bool = False  # its machine is to take no more jobs
    outranked: bool = False  # the policy has given its place to a job that is no generation, or it has none
    missed: bool = False  # its prompt has turned out not to be cached, and restoring a file is much quicker


class Queue(NamedTuple):
    """Sums over all the requests that wait for one model, of which `Snapshot.waiting` may list only some."""

    size: float = 0.0
    weight: float = 0.0
    rate: float = 0.0


class Snapshot(NamedTuple):
    engines: Sequence[Engine]
    waiting: Sequence[Request] = ()  # oldest first
    running: Sequence[Running] = ()  # between slot boundaries, only those that are stopping
    queues: Mapping[str, Queue] = {}  # by model
    places: Mapping[Hashable, int] = {}  # the free ones, in machines' slots and in capacities
    priced: bool = True  # False: another policy, which makes no bets and whose ranks alone say who pauses
    outweighs: float = math.inf  # a user so many times heavier always goes first
    margin: float = 0.0  # the operator's own, by which a pause must pay
