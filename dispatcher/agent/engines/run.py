"""One stretch of a job on one engine: send the request, read the answer, and pause where that is safe."""

import asyncio
import re
import time
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import aclosing, asynccontextmanager
from dataclasses import replace
from typing import Any

from dispatcher.agent.backend import Counts, JobLost, Work
from dispatcher.agent.engines import overflow, whole
from dispatcher.agent.engines.client import Reply
from dispatcher.agent.engines.continuation import NotHere
from dispatcher.agent.engines.errors import (
    NO_ANSWER,
    EngineError,
    Outgrown,
    Rejected,
    Unfaithful,
    failure_in_answer,
)
from dispatcher.agent.engines.model import Continuation, Model
from dispatcher.agent.engines.transcript import Transcript
from dispatcher.model_apis import READERS, WRITERS
from dispatcher.model_apis.base import Reader
from dispatcher.model_apis.pieces import Outcome, Piece
from dispatcher.model_apis.request import Request
from dispatcher.protocol.identity import is_same_model

_MOST_CUTS = 8  # that are tried for one pause
_NEXT_TOKEN_SECONDS = 0.5
_AHEAD_SECONDS = 0.1  # that a running answer is held up for a model to be met
_SLOT_SECONDS = 0.05
_NO_SUCH_SLOT = re.compile(r"id_slot|invalid slot", re.IGNORECASE)


class Run:
    def __init__(self, model: Model, request: Request, work: Work, progressed: Callable[[], None]) -> None:
        self.transcript = Transcript(work, model, request.stream)
        self._model = model
        self._request = request
        self._work = work
        self._progressed = progressed
        self._pause: asyncio.Future[None] | None = None  # done once it may be cut, or has declined
        self._cuts_tried = 0
        self._reads = 0  # that brought pieces
        self._is_writing = False
        self._told = 0  # the tokens that the daemon has been told of

    async def answer(self, may_pause: bool, context: int) -> Any:
        """The job's result. `context` is the model's, or 0 if that isn't known."""
        model, request, transcript = self._model, self._request, self.transcript
        if not request.route.limits:
            transcript.commit("it writes no text")
            return await whole.relay(model, request, self._work, self._progressed)
        await model.prepare()
        obstacle = self._obstacle() if may_pause else "its backend has `resume: false`"
        rest = await self._rest(obstacle) if transcript.resumed else None
        if obstacle:
            transcript.commit(obstacle)
        if rest is None:
            await model.refuse_a_cut(request)
            # An answer that isn't streamed is asked for as a stream, so that a pause keeps what was written.
            rest = request if request.stream or obstacle else _streamed(request)
        return await self._send_what_fits(rest, context)

    # Send

    def _obstacle(self) -> str | None:
        model, request = self._model, self._request
        if not (request.stream or model.streams_alike(request)):
            return "it isn't streamed, and its engine parses a stream differently"
        return model.why_unpausable(request)

    async def _rest(self, obstacle: str | None) -> Request | None:
        """The request for the rest of the answer, or None if that is to begin again."""
        model, request, transcript = self._model, self._request, self.transcript
        try:
            if not is_same_model(transcript.pieces[0], model):
                if not transcript.can_begin_again:
                    cause = f"the model {transcript.pieces[0].model!r} began this answer"
                    raise Rejected(f"{cause}, but the engine now serves other weights", "model_changed", 502)
                raise Unfaithful("another model began it")
            if obstacle:
                raise Unfaithful(obstacle)
            continuation = await self._continuation(())
            written = await model.recount(continuation, transcript.pieces)
        except Unfaithful as reason:
            if transcript.can_begin_again:
                transcript.begin_again()
                return None
            transcript.commit(str(reason))  # so that the daemon forgets the log
            raise
        self._told, transcript.carried = transcript.carried - written, written
        limit = model.limit_for(request)
        bounds = [one for one in (limit and max(limit - written, 0), continuation.room) if one is not None]
        return _streamed(continuation.request).with_limit(min(bounds, default=None))

    async def _continuation(self, ahead: Sequence[Piece]) -> Continuation:
        model, log = self._model, self.transcript.pieces[:]
        meeting = model.meeting()
        await asyncio.wait([meeting], timeout=_AHEAD_SECONDS if ahead else None)
        if not model.is_met:
            raise Unfaithful("its engine hasn't yet told its own limits")
        if obstacle := self._obstacle():  # the engine's defaults may not have been known at the start
            raise Unfaithful(obstacle)
        if not all(piece.is_checkpoint for piece in log):
            raise Unfaithful("a tool call has begun")
        try:
            return await model.continuation(self._request, log, ahead)
        except (Rejected, EngineError) as refusal:
            raise Unfaithful("its engine won't render the answer so far") from refusal

    async def _send_what_fits(self, request: Request, context: int) -> Any:
        transcript = self.transcript
        if transcript.resumed and request.limit == 0:
            return self._at_limit(context)
        try:
            return await self._send_to_slot(request, context)
        except Outgrown:
            raise
        except Rejected as refusal:
            if self._is_writing:
                raise
            room = await overflow.room_for_answer(self._model, self._request, transcript.carried, refusal)
            if room and request.limit and room < request.limit:
                return await self._send_to_slot(request.with_limit(room), context)
            if not transcript.resumed:
                raise
            if not refusal.too_long:  # it took the request the first time
                transcript.commit("its engine refused the rest")
                raise Unfaithful("its engine refused the rest") from None
        return self._at_limit(context)  # it was cut just as it filled the context

    def _at_limit(self, context: int) -> Any:
        limit = self._model.limit_for(self._request)
        if self._work.context > context and (limit is None or self.transcript.carried < limit):
            raise Outgrown
        return self._result(Outcome(finish="length"), 0)

    async def _send_to_slot(self, request: Request, context: int) -> Any:
        try:
            return await self._send(request, self._work.slot, context)
        except (Rejected, EngineError) as error:
            said = error.detail if isinstance(error, EngineError) else str(error)
            if self._work.slot is None or self._is_writing or not _NO_SUCH_SLOT.search(said):
                raise
        return await self._send(request, None, context)

    async def _send(self, request: Request, slot: int | None, context: int) -> Any:
        sent = self._model.as_sent(request, self.transcript.pausable, slot)
        added = [name for name in sent.body if not self._request.body.get(name)]
        reader = READERS[sent.route](sent, added, self.transcript.resumed)
        async with self._model.send(sent) as reply, self._telling_slot(reply):
            if not (sent.stream or reply.is_stream):
                return await whole.read(self._model, reply, sent, self._work)
            await self._read(reply, reader, context)
        if sent.route is not self._request.route and not self._request.route.engine:
            reader.outcome.fields = {}  # they are in another API's words
        return self._result(reader.outcome, reader.tokens)

    @asynccontextmanager
    async def _telling_slot(self, reply: Reply) -> AsyncIterator[None]:
        """An answer's end waits for that only where the slot could be saved, and only for a moment."""

        def tell(found: asyncio.Task[int | None]) -> None:
            if not found.cancelled():
                self._work.count(Counts(slot=found.result()))

        if reply.slot:
            reply.slot.add_done_callback(tell)
        yield
        if reply.slot and self._model.disk:
            await asyncio.wait([reply.slot], timeout=_SLOT_SECONDS)

    # Read

    async def _read(self, reply: Reply, reader: Reader, context: int) -> None:
        outcome, error = reader.outcome, None
        try:
            async with aclosing(reply.events(self._work.next_report)) as reads:
                async for events in reads:
                    pieces = reader.read_all(events)
                    if outcome.error:
                        raise failure_in_answer(self._request.route.path, outcome.error)
                    self._reads += bool(pieces)
                    if self._pause and pieces and not outcome.finish:
                        await self._cut_before(pieces, self._pause)
                    self._take(pieces, reader)
                    if reader.closed:
                        break
        except EngineError as raised:
            if not self._model.ends_unfinished(error := raised):
                raise
        if not outcome.finish:
            if not (self._is_writing and self._model.ends_unfinished(error)):
                raise JobLost("the engine's stream ended early")
            outcome.finish = "length"
        if await self._is_outgrown(reader, context):
            raise Outgrown
        if reader.cut_short:
            self.transcript.add([Piece(cut_short=True, tokens=0)], outcome)

    def _take(self, pieces: Sequence[Piece], reader: Reader) -> None:
        outcome, transcript = reader.outcome, self.transcript
        if reader.tokens or outcome.prompt_tokens:
            self._progressed()
        written = 0
        if reader.tokens:  # those that an earlier run didn't count wait for this, which ends the prefill
            written, self._told = max(reader.tokens - self._told, 0), reader.tokens
        read, cached = outcome.prompt_tokens, self._model.cached_in(outcome)
        prompt = read and (transcript.prompt_tokens or read - transcript.carried)
        self._work.count(Counts(written, prompt, cached))
        transcript.add(pieces, outcome)
        self._is_writing = self._is_writing or (reader.tokens > 0 and transcript.has_words)
        self._decline_if_committed()

    async def _is_outgrown(self, reader: Reader, context: int) -> bool:
        """An answer that can't be continued ends as the engine ends it, which is better than an error."""
        transcript = self.transcript
        if not 0 < context < self._work.context:
            return False
        limit, written = self._model.limit_for(self._request), transcript.carried + reader.tokens
        if not overflow.filled_context(self._request, reader, limit, written, context):
            return False
        if transcript.can_begin_again:
            return True
        try:
            return transcript.pausable and bool(await self._continuation(()))
        except NO_ANSWER:
            return False

    def _result(self, run: Outcome, tokens: int) -> Any:
        request, outcome = self._request, self.transcript.outcome(run, tokens)
        self._work.ending = whole.ending_of(outcome, request)
        writer = WRITERS[request.route](request, self._work.job, self._model.model, int(time.time()))
        return writer.whole(self.transcript.pieces, outcome)

    # Pause

    async def pause(self, is_frozen: Callable[[], bool]) -> None:
        """Returns once the answer can be cut, or has been committed to its end.

        The best place is just before the next token, which shows that the last was whole and that the answer
        isn't over. If none comes soon, what has been written must do. A frozen engine can't be asked at all,
        so the answer is checked by whoever goes on with it.
        """
        if not self._is_writing:
            return
        pause = self._pause = asyncio.get_running_loop().create_future()
        tried = -1
        while not (await asyncio.wait([pause], timeout=_NEXT_TOKEN_SECONDS))[0] and not is_frozen():
            if tried < self._reads:
                tried = self._reads
                if await self._can_cut(()) and tried == self._reads:
                    return

    async def _cut_before(self, ahead: Sequence[Piece], pause: asyncio.Future[None]) -> None:
        """Never returns if it can be cut here: the job is then cancelled, and `ahead` written again."""
        has_words = any(piece.text or piece.reasoning for piece in ahead)
        is_text = has_words and all(piece.is_checkpoint for piece in ahead)
        if is_text and await self._can_cut(ahead) and not pause.done():
            pause.set_result(None)
            await asyncio.Event().wait()

    async def _can_cut(self, ahead: Sequence[Piece]) -> bool:
        try:
            return self.transcript.pausable and bool(await self._continuation(ahead))
        except Unfaithful as reason:
            self._cuts_tried += 1
            if not isinstance(reason, NotHere) or self._cuts_tried >= _MOST_CUTS:
                self._commit(str(reason))
        except NO_ANSWER:
            self._commit("its engine couldn't be asked how it would go on")
        return False

    def _commit(self, reason: str) -> None:
        self.transcript.commit(reason)
        self._decline_if_committed()

    def _decline_if_committed(self) -> None:
        if self._pause and not self._pause.done() and not self.transcript.pausable:
            self._pause.set_result(None)


def _streamed(request: Request) -> Request:
    return replace(request, stream=True).with_fields(stream=True)
