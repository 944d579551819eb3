"""The messages between the daemon and its agents. `docs/reference/protocol.md` gives the rules."""

from typing import Annotated, Literal

from msgspec import Meta, Raw, Struct

from dispatcher.protocol.disk import DiskFacts
from dispatcher.protocol.identity import Weights

Count = Annotated[int, Meta(ge=0, lt=2**53)]
Seconds = Annotated[float, Meta(ge=0, le=1e9)]
Token = Annotated[str, Meta(min_length=1, max_length=256)]
Label = Annotated[str, Meta(max_length=256, pattern=r"\A[^\x00-\x1f\x7f-\x9f]*\Z")]  # one line of text

Mode = Literal["portable", "pinned", "atomic"]
Ending = Literal["tool", "end", "limit"]  # a tool call, the end of the turn or a stop string, the limit
# Whether a request fits the engine; its result, if that needs no slot; how fast the engine is; what comes
# of some saves and restores.
QuestionKind = Literal["check", "look_up", "probe", "transfer"]
Action = Literal["start", "resume", "pause", "drop", "rewind"]

REVISION = 3  # of this protocol. A daemon refuses an agent of any other
MOST_SLOTS = 65536
UNTOLD_SLOTS = 1024  # of an engine that tells none: vLLM's largest default. The daemon finds a lower limit
MOST_OFFERS = 1024  # of one agent
MOST_ALIASES = 64  # of one offer
LONGEST_TROUBLE = 500
COUNT_INTERVAL = 0.25  # seconds between reports whose only news is a count of tokens
NULL = Raw(b"null")


class EngineFacts(Struct, omit_defaults=True, frozen=True):
    """What an LLM engine says of itself. A count of 0 is unknown."""

    model: Annotated[str, Meta(max_length=256)] = ""
    context: Count = 0  # the tokens of one request, prompt and output together
    memory: Count = 0  # the tokens of all running requests together
    batch: Count = 0  # the requests that it runs at once
    slotted: bool = False  # it keeps one conversation in each slot, and a `start` may name the slot
    kind: Annotated[str, Meta(max_length=64)] = ""  # such as llamacpp, vllm, sglang or ollama
    loaded: bool = True  # false: the next request makes the engine load the model
    holds: Count = 0  # the models that its machine keeps loaded at once
    continues: bool = False  # it can go on with an answer that an engine parsed, as one with tools is
    busy: bool = False  # it takes connections but answers no check, and may be working on its jobs
    largest_context: Count = 0  # that a request may ask for. More than `context` loads the model again
    weights: Weights | None = None  # what tells its model from another of that name
    boot: Annotated[str, Meta(max_length=256)] = ""  # new each time that the engine starts, if it shows that
    disk: DiskFacts | None = None  # it can save a slot to a file


class OfferReport(Struct, omit_defaults=True, frozen=True):
    """One thing that an agent can run: a command, a plug-in, or one model of one engine."""

    id: Count  # never used again within a boot. `name`, `engine` and `machine` are fixed for it
    slots: Annotated[int, Meta(ge=1, le=MOST_SLOTS)]
    name: Label = ""  # operators see it as NAME@AGENT, or as the agent itself if this is empty
    network: Label = ""  # if a config names one. Otherwise the daemon chooses, from the next two
    model: Label = ""  # as clients call it
    aliases: Annotated[tuple[Label, ...], Meta(max_length=MOST_ALIASES)] = ()
    chosen: bool = False  # a config names its model, so it may differ from the network's
    engine: Label = ""  # its address. The offers of one engine share their `slots`
    machine: Label = ""  # so do those of any agents that name one machine
    facts: EngineFacts | None = None  # an offer that has these also counts its generations' tokens
    tokens_per_second: Annotated[float, Meta(gt=0, le=1e9)] | None = None  # of one job
    trouble: Annotated[str, Meta(max_length=LONGEST_TROUBLE)] = ""  # why it takes no jobs just now


class JobReport(Struct, omit_defaults=True):
    """One job that an agent holds."""

    job: Token
    attempt: Count
    # `running` lasts until the work has really stopped. `lost` asks for another attempt.
    state: Literal["running", "paused", "completed", "failed", "lost"]
    # After a pause, `portable` resumes anywhere and `pinned` only here. `atomic` can't pause.
    # A portable job turns atomic when it passes its last checkpoint, and stays so.
    mode: Mode
    processed: Seconds  # over the job's whole life, including what `start` carried over
    offset: Count = 0  # the position of `output[0]`; with no output, the length of the log
    output: list[Raw] = []
    result: Raw = NULL
    error: str | None = None
    brief: bool = False  # a finished job whose result and error were left out, having been sent before
    resume_cost: Seconds = 0.0  # the expected loss if it were preempted now
    overhead: Seconds = 0.0  # lost to resuming since the last `start`
    tokens: Count = 0  # that a generation has written since the last `start`
    prompt_tokens: Count | None = None  # this and the next are the engine's own counts, once it gives them
    cached_tokens: Count | None = None
    slot: Count | None = None  # that it has taken, on an engine that is `slotted` and tells
    too_long: bool = False  # it failed because it doesn't fit this engine's context
    blameless: bool = False  # it was lost or refused through no fault of the machine's, and spends no attempt
    doubtful: bool = False  # it failed, but the machine may be the cause, so it deserves one more try
    suspended: bool = False  # the end of the lease paused it, or is pausing it
    loading: bool = False  # its `start` is still arriving in parts
    more: bool = False  # output or an outcome is on its way, so a gap needs no `rewind`
    parcel: Count | None = None  # this entry's output and outcome, which have arrived in parts
    ending: Ending | None = None  # of a completed generation
    unpausable: Annotated[str, Meta(max_length=256)] = ""  # why a job that was portable has turned atomic
    offer: Count = 0  # from the `start`


class Report(Struct, omit_defaults=True, tag="report"):
    """Everything that an agent holds. A later report replaces all earlier ones.

    Offers seldom change, and a machine may have dozens, so a report repeats only those that have changed
    since the version that the daemon's last command named.
    """

    revision: Count
    boot: Token  # new each time the agent starts
    connection: Count  # rises with each connection to the broker
    seq: Count  # rises with each report
    epoch: Count  # of the last command applied
    applied: Count  # that command's `seq`
    accepting: bool  # it has a lease, and isn't stopping
    version: Count  # rises with each change to its offers
    jobs: list[JobReport] = []
    heartbeat: bool = False  # asks for a command in reply, to renew the lease
    leaving: bool = False  # its last report: all work has stopped
    offers: Annotated[list[OfferReport], Meta(max_length=MOST_OFFERS)] | None = None  # None: no news
    since: Count = 0  # `offers` has those that are new or changed since this version
    unchanged: Annotated[list[Count], Meta(max_length=MOST_OFFERS)] = []  # the ids of all the others


class Offline(Struct, tag="offline"):
    """An agent's last will."""

    boot: Token
    connection: Count


class Order(Struct, omit_defaults=True):
    action: Action
    job: Token
    attempt: Count
    payload: Raw = NULL  # start
    user: str = ""  # start
    processed: Seconds = 0.0  # start
    output: list[Raw] = []  # start: the log so far
    output_limit: Count = 0  # start: bytes of log, and of result, past which the job fails
    offset: Count = 0  # rewind: send the log again from here, and the result if there is one
    parcel: Count | None = None  # start: the whole order follows in parts
    context: Count = 0  # start: an answer that fills a smaller context isn't over, but `too_long` for it
    slot: Count | None = None  # start: where to run, on an engine that is `slotted`
    route: str = ""  # start: of a request for a model, whose body is the payload
    offer: Count = 0  # start: the `id` of the offer that is to run it


class Command(Struct, omit_defaults=True, tag="command"):
    """Changes for one agent. It is ignored unless `(epoch, seq)` is the highest yet."""

    boot: Token
    epoch: Count
    seq: Count
    ack: Count  # the newest report that renewed the lease, which runs from when that was sent
    lease: Annotated[float, Meta(gt=0, le=86400)]
    orders: list[Order] = []
    poll: bool = False  # report at once
    version: Count = 0  # of the agent's offers, as the daemon has them
    refusals: dict[int, str] = {}  # by offer: why it gets no jobs. Sent once, for the agent's log


class Question(Struct, omit_defaults=True, tag="question"):
    """About work that holds no slot. It is never repeated, and only a `transfer` changes anything."""

    boot: Token
    number: Count  # rises with each
    offer: Count
    kind: QuestionKind
    route: str
    payload: Raw
    epoch: Count = 0


class Reply(Struct, omit_defaults=True, tag="reply"):
    """With neither `too_long` nor `result`, the backend had nothing to say."""

    boot: Token
    number: Count  # the question's
    too_long: str | None = None  # the engine's count, if that rules the request out
    result: Raw = NULL
    refused: bool = False  # the result is that of a failed job


class Hello(Struct):
    """The daemon has just connected: every agent should send a heartbeat."""

    epoch: Count
