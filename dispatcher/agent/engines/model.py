"""One model on one engine. This is any server with OpenAI's API; other engines' files have subclasses."""

import asyncio
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager
from typing import ClassVar, NamedTuple

from dispatcher.agent.backend import Busy
from dispatcher.agent.engines import parameters
from dispatcher.agent.engines.client import Client, Reply
from dispatcher.agent.engines.errors import NO_ANSWER, EngineError, Rejected, Silent, Unfaithful
from dispatcher.model_apis.pieces import Outcome, Piece
from dispatcher.model_apis.request import Json, Request
from dispatcher.model_apis.routes import CHAT, COMPLETION
from dispatcher.protocol.disk import DiskFacts, Transfer
from dispatcher.protocol.disk import Outcome as Transferred
from dispatcher.protocol.identity import Weights

# Many words could follow it, and which a model prefers is as good as its signature.
SAMPLE_TEXT = "My favourite thing to talk about is"
SAMPLE_SIZE = 10
MEETING_SECONDS = 2.0  # a model that is busy with others' work serves meanwhile, and is known better later


class Continuation(NamedTuple):
    request: Request  # for the rest of the answer, but for its limit
    written: int  # the tokens of the answer so far
    room: int | None = None  # in the context, where the engine refuses a limit that goes past that


class Model:
    continues: ClassVar[bool] = False  # as in `EngineFacts`
    reaches: ClassVar[dict[str, str]] = (
        parameters.LLAMA_CPP_REACHES | parameters.VLLM_REACHES | parameters.SGLANG_REACHES
    )

    def __init__(self, client: Client, name: str) -> None:
        self.client = client
        self.model = name
        self.weights = Weights()
        self.is_adapter = False
        self.trouble: str | None = None  # why it can't serve, though its engine is up
        self.loaded = True
        # Each of these is 0 where the engine doesn't tell, as in `EngineFacts`.
        self.context = self.largest_context = self.memory = self.slots = self.holds = 0
        self.context_limit = 0  # the operator's, on what a request may ask for
        self.boot = ""  # this and the next are as in `EngineFacts`
        self.disk: DiskFacts | None = None
        self.is_met = False
        self.defaults: Json = {}  # the engine's own values for parameters that a request leaves out
        self._meeting: asyncio.Task[None] | None = None

    # Knowing it

    def meeting(self) -> asyncio.Task[None]:
        """Learns, once, what only a loaded model can tell. Call it only while it is loaded."""
        if self._meeting is None:
            self._meeting = asyncio.create_task(self._meet_if_possible(), name=f"meet-{self.model}")
        return self._meeting

    def stop_meeting(self) -> None:
        """It has been unloaded, or has gone."""
        if self._meeting and not self.is_met:
            self._meeting.cancel()
            self._meeting = None

    def meet_anew(self) -> None:
        """Other weights or settings may have come behind its name."""
        self.is_met = False
        self.stop_meeting()

    async def _meet_if_possible(self) -> None:
        try:
            await self.meet()
        except (Busy, Silent):
            self._meeting = None  # the next look tries again
        except NO_ANSWER:
            self.is_met = self.loaded
        else:
            self.is_met = True

    async def meet(self) -> None:
        pass

    async def prepare(self) -> None:
        """A job is about to run on it, so it may be loaded."""

    async def transfer(self, transfer: Transfer) -> list[Transferred] | None:
        return None

    # Sending

    def refuse(self, request: Request) -> None:
        """Raise `Rejected` for a parameter that isn't a client's to set."""
        parameters.refuse_reaching(request, self.reaches)

    def as_sent(self, request: Request, pausable: bool = False, slot: int | None = None) -> Request:
        """The client's request, under the engine's name for the model, and asking for the counts we need."""
        # Some engines match names in any letter case, and `Model` must not name another.
        body = {name: value for name, value in request.body.items() if name.casefold() != "model"}
        body["model"] = self.model
        if request.stream and request.route in (CHAT, COMPLETION):
            body["stream_options"] = request.stream_options | {"include_usage": True}
        return Request(request.route, body, request.limit, request.stream)

    @asynccontextmanager
    async def send(self, request: Request) -> AsyncIterator[Reply]:
        async with self.client.open(request.route.path, request.body) as reply:
            yield reply

    def cached_in(self, outcome: Outcome) -> int | None:
        return outcome.cached_tokens

    def streams_alike(self, request: Request) -> bool:
        """Whether the engine's stream adds up to just the answer that it gives whole."""
        return True

    def ends_unfinished(self, error: EngineError | None) -> bool:
        """Whether a stream that ends with no finish, or with this error, is an answer all the same."""
        return False

    async def describe(self, request: Request) -> Json | None:
        """The answer to a question about the engine or this model, unless it is simply to be relayed."""
        return None

    # Judging

    async def count(self, request: Request) -> int | None:
        """The engine's count of a prompt's tokens, without a slot. It is never too high."""
        return None

    async def refuse_a_cut(self, request: Request, waiting: bool = False) -> None:
        """Raise `Rejected` if the request's own route would drop some of its chat in silence."""

    async def blame(self, request: Request, error: EngineError) -> None:
        """Raise `Rejected` if the request, and not the machine, caused this error."""
        # For a chat, any other 404 is the machine's fault.
        is_basic = request.route in (CHAT, COMPLETION) and error.detail != "Not Found"
        not_found = error.status == 404 and not is_basic
        if not_found or error.status in (405, 501):
            message = f"the engine answered {request.route.path} with: {error.detail}"
            raise Rejected(message, "not_found" if not_found else "not_supported", error.status)

    # Pausing

    def why_unpausable(self, request: Request) -> str | None:
        """What can be known from the request alone."""
        if not self.continues:
            return "its engine has no way to show that it would go on faithfully"
        return parameters.why_unpausable(request, self.defaults)

    def limit_for(self, request: Request) -> int | None:
        """The limit that is in force for the whole answer."""
        return request.limit

    async def continuation(
        self, request: Request, log: Sequence[Piece], ahead: Sequence[Piece]
    ) -> Continuation:
        """Raises `Unfaithful` unless the engine would then read its prompt and just what the model wrote.

        `ahead` is what the model wrote next, if that is known. It needs no slot.
        """
        raise Unfaithful("its engine can't continue an answer")

    async def recount(self, continuation: Continuation, log: Sequence[Piece]) -> int:
        """Just before going on, when a slot may be used for it."""
        return continuation.written
