"""llama.cpp's server, alone or as a router of models. It continues an answer given as a last message."""

import asyncio
import hashlib
import math
import re
import time
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager, suppress
from itertools import pairwise
from urllib.parse import urlencode

from msgspec.structs import replace

from dispatcher.agent.backend import Busy
from dispatcher.agent.engines import conversion, parameters, slot_files
from dispatcher.agent.engines.client import QUESTION_SECONDS, Client, Reply
from dispatcher.agent.engines.continuation import SAID, THOUGHT, Marks, NotHere, marks_in, written_by_model
from dispatcher.agent.engines.dialect import Dialect, aliases_in, count_told, list_models, sendable
from dispatcher.agent.engines.errors import NO_ANSWER, EngineError, Rejected, Unfaithful
from dispatcher.agent.engines.model import MEETING_SECONDS, SAMPLE_SIZE, SAMPLE_TEXT, Continuation, Model
from dispatcher.agent.engines.slot_watch import SlotWatch
from dispatcher.model_apis.pieces import Piece
from dispatcher.model_apis.request import Json, Request, count_in
from dispatcher.model_apis.routes import (
    COMPLETION,
    EMBEDDING,
    LLAMA_COMPLETION,
    MESSAGE,
    MESSAGE_COUNT,
    PROPS,
    RERANKING,
)
from dispatcher.protocol.disk import DiskFacts, Outcome, Step, Transfer

_OLDEST_BUILD = 9222  # known to continue a message without streaming it back
_START_SECONDS = 30.0  # in which a router's child begins to listen, long before its model is loaded
_MESSAGE_LIMIT = 4096  # where a message names none
_SHAPE = ("n_vocab", "n_embd", "n_params", "size")
_DEFAULTS = ("n_predict", "seed", "temperature", "grammar", "mirostat", "adaptive_target", "reasoning_format")
_COMPLETIONS = (COMPLETION, LLAMA_COMPLETION)


class LlamaModel(Model):
    continues = True
    reaches = parameters.LLAMA_CPP_REACHES
    is_routed = False
    build = math.inf  # packagers' builds have no true number
    unreachable_since: float | None = None
    adapters: Sequence[Json] = ()  # as they were when it was met

    def __init__(self, client: Client, name: str) -> None:
        super().__init__(client, name)
        self._watch = SlotWatch(lambda: client.get_list(self._about("/slots")))

    async def meet(self) -> None:
        """Only an answer tells the operator's own limit and sampler. An empty stop string ends it at once."""
        body = {"prompt": SAMPLE_TEXT, "stop": [""], "n_probs": SAMPLE_SIZE, "cache_prompt": False}
        with suppress(EngineError, Rejected):  # its operator may have turned this route off
            # The scheduler takes its first request to get the last slot, which some builds would now fill.
            if b"id_task" not in await self.client.get_bytes(self._about("/slots")):
                body["id_slot"] = 0
        path = LLAMA_COMPLETION.path + "?autoload=false" * self.is_routed
        answer = await self.client.ask(path, body | {"model": self.model})
        settings = answer["generation_settings"]
        self.defaults = {name: settings[name] for name in _DEFAULTS if name in settings}
        likeliest = answer["completion_probabilities"][0]["top_logprobs"]
        sample = tuple((sendable(one["token"]), round(math.exp(one["logprob"]), 4)) for one in likeliest)
        self.weights = replace(self.weights, sample=sample)
        with suppress(*NO_ANSWER):
            await self._meet_disk([one["logprob"] for one in likeliest])

    async def _meet_disk(self, logprobs: list[float]) -> None:
        """A file doesn't name its model, and one of the same shape restores without a word.

        But the exact chances of the sample depend on every weight, and on any setting that changes a state.
        """
        try:
            await self.client.ask(f"/slots/0?action=none&{self._query}", {"model": self.model})
        except Rejected:  # without a --slot-save-path, the status is 501
            _take_properties(self, properties := await self.properties())
            self.adapters = await self.client.get_list(self._about("/lora-adapters"))
            layout = self.context, self.slots, properties.get("build_info")
            made_by = self.weights.sample, logprobs, self.adapters, layout
            signature = hashlib.sha256(repr(made_by).encode()).hexdigest()[:32]
            self.disk = replace(self.disk or DiskFacts(), signature=signature, trouble="")

    def meet_anew(self) -> None:
        super().meet_anew()
        self.boot = ""
        self.disk = DiskFacts(self.disk.folder) if self.disk and self.is_routed else None

    async def transfer(self, transfer: Transfer) -> list[Outcome] | None:
        if self.adapters and self.adapters != await self.client.get_list(self._about("/lora-adapters")):
            self._stop_saving("its adapters have been changed since it started")
        is_same = self.disk and self.disk.signature == transfer.signature and not self.disk.trouble
        free = list(range(self.slots))
        with suppress(EngineError):  # its operator may have turned that route off
            free = await self._watch.free_slots()

        def may_take(step: Step) -> bool:
            """On a busy slot, a step would wait for that answer's end."""
            return step.slot in free and bool(is_same or step.action == "empty")

        async def act(action: str, step: Step) -> Json:
            path = f"/slots/{step.slot}?action={action}&{self._query}"
            return await self.client.ask(path, {"model": self.model, "filename": step.file}, seconds=None)

        return await slot_files.carry_out(transfer.steps, may_take, act)

    def _stop_saving(self, reason: str) -> None:
        """Until it starts again, its slots may hold states that its signature doesn't describe."""
        self.disk = self.disk and replace(self.disk, trouble=reason)

    async def prepare(self) -> None:
        """Once the job runs, our own question would have to wait behind it."""
        if not (self.loaded or self.is_met):
            with suppress(EngineError, Rejected):  # the job's own request will show what is wrong
                await self._tokenize("", seconds=None)
                self.loaded = True
                await asyncio.wait([self.meeting()], timeout=MEETING_SECONDS)

    def as_sent(self, request: Request, pausable: bool = False, slot: int | None = None) -> Request:
        sent = super().as_sent(request)
        if parameters.given_to_llamacpp(request).get("lora") is not None and self.adapters:
            self._stop_saving("requests choose their own adapters")
        if not request.route.limits or request.route is MESSAGE:  # that route passes none of these on
            return sent
        if request.stream:  # with progress events it also notices a hang-up between batches of the prompt
            sent.body["return_progress"] = True
        if request.stream and pausable:
            sent.body["timings_per_token"] = True
        # Some builds wait for ever for a slot that they don't have.
        if slot is not None and slot < (self.slots or math.inf) and request.answers == 1:
            sent.body["id_slot"] = slot
        return sent

    @asynccontextmanager
    async def send(self, request: Request) -> AsyncIterator[Reply]:
        with self._watch.sending() as sent:
            async with super().send(request) as reply:
                if request.route.limits and (self.slots > 1 or self.disk):
                    reply.slot = self._watch.find(sent)
                yield reply

    async def describe(self, request: Request) -> Json | None:
        return await self.properties() if request.route is PROPS else None

    async def properties(self) -> Json:
        return await self.client.get(self._about(PROPS.path))

    def _about(self, path: str) -> str:
        return f"{path}?{self._query}"

    @property
    def _query(self) -> str:
        """For a question that loads no model, which could evict one that is in use."""
        return urlencode({"model": self.model, "autoload": "false"})

    async def count(self, request: Request) -> int | None:
        if request.route is MESSAGE:
            return int(
                (await self.client.ask(MESSAGE_COUNT.path, self.as_sent(request).body))["input_tokens"]
            )
        if request.route in (EMBEDDING, RERANKING):  # each of their texts is read by itself
            prompt = max(conversion.texts_of(request), key=len, default="")
        elif request.route in _COMPLETIONS and request.prompts == 1:
            prompt = request.body["prompt"]
        elif chat := conversion.as_chat(request):
            prompt = await self._render(chat.request)
            if not chat.exact:  # its marker for an image may be longer than the image
                return None
        else:
            return None
        return len(await self._tokenize(prompt, add_special=True))

    async def blame(self, request: Request, error: EngineError) -> None:
        await super().blame(request, error)
        if error.status != 500:
            return
        if "input is not supported" in error.detail:
            raise Rejected(error.detail)
        try:  # counting uses no slot, so it fails alike only if the request is the cause
            await self.count(request)
        except EngineError as again:
            if (again.status, again.detail) == (500, error.detail):
                raise Rejected(error.detail) from None

    def why_unpausable(self, request: Request) -> str | None:
        if request.route in _COMPLETIONS:
            reason = None if isinstance(request.body.get("prompt"), str) else "its prompt isn't one text"
        elif self.build < _OLDEST_BUILD:
            reason = f"its llama.cpp is older than b{_OLDEST_BUILD}"
        else:
            reason = conversion.why_no_answer_can_follow(request)
        return super().why_unpausable(request) or reason

    def limit_for(self, request: Request) -> int | None:
        if request.limit is None and request.route is MESSAGE and "max_tokens" not in request.body:
            return _MESSAGE_LIMIT
        return count_in(self.defaults.get("n_predict")) if request.limit is None else request.limit

    async def continuation(
        self, request: Request, log: Sequence[Piece], ahead: Sequence[Piece]
    ) -> Continuation:
        greedy = parameters.is_greedy(request, self.defaults)
        if request.route in _COMPLETIONS:
            prompt = request.body["prompt"]
            written = await written_by_model(prompt, Marks(), log, ahead, self._tokenize, greedy, as_ids=True)
            # It tokenizes a leading text just as it does when the text stands alone.
            return Continuation(request.with_fields(prompt=[prompt, *written.ids]), written.tokens)

        chat = conversion.exact_chat(request)
        prompt = await self._render(chat)
        answered = await self._render(conversion.with_answer(chat, THOUGHT, SAID))
        marks = marks_in(prompt, await self._as_past_turn(chat, prompt, THOUGHT in answered) or answered)
        if THOUGHT not in answered and marks != marks_in(prompt, answered):
            raise Unfaithful("its engine begins an answer in another way than its template does")
        parted = request.body.get("reasoning_format") or self.defaults.get("reasoning_format", "auto")
        if THOUGHT in answered and parted not in ("auto", "deepseek"):
            marks = marks._replace(needs_count=True)  # the stream may then show marks that were the prompt's
        written = await written_by_model(prompt, marks, log, ahead, self._tokenize, greedy)
        reasoning, text = _as_message(prompt + written.text, answered)
        if await self._render(conversion.with_answer(chat, reasoning, text)) != prompt + written.text:
            raise (Unfaithful if text else NotHere)("its engine would add to the prompt, or leave some out")
        return Continuation(conversion.with_answer(request, reasoning, text), written.tokens)

    async def _as_past_turn(self, chat: Request, prompt: str, reasons: bool) -> str | None:
        """The made-up answer as the template itself renders it, which is how the model learned to write.

        To continue an answer, llama.cpp uses marks of its own making, whose spaces may differ from those.
        """
        for past in conversion.with_past_answer(chat, THOUGHT * reasons, SAID):
            with suppress(EngineError, Rejected):
                text = await self._render(past)
                if (
                    text.startswith(prompt)
                    and SAID in text
                    and (THOUGHT in text.partition(SAID)[0]) == reasons
                ):
                    return text
        return None

    async def _render(self, chat: Request) -> str:
        return str((await self.client.ask("/apply-template", chat.body | {"model": self.model}))["prompt"])

    async def _tokenize(
        self, text: str, add_special: bool = False, seconds: float | None = QUESTION_SECONDS
    ) -> list[int]:
        body = {"model": self.model, "content": text, "add_special": add_special, "parse_special": True}
        return list((await self.client.ask("/tokenize", body, seconds))["tokens"])


def _as_message(wanted: str, answered: str) -> tuple[str, str]:
    """The reasoning and the text of a last message that would make the engine render what is `wanted`."""
    start = answered.rpartition(SAID)[0]
    head, has_reasoning, closing = start.rpartition(THOUGHT)
    if not has_reasoning:
        return "", wanted.removeprefix(start)
    reasoning, _, text = wanted.removeprefix(head).partition(closing or "\0")
    return (reasoning, text) if wanted.startswith(head) else ("", wanted)


class LlamaCpp(Dialect[LlamaModel]):
    kind = "llamacpp"
    lists_all = True
    model_class = LlamaModel

    async def look(self, afresh: bool) -> list[LlamaModel]:
        server, entries = await self.client.get(PROPS.path), await list_models(self.client)
        if server.get("role") == "router":
            self.swaps = True
            return [await self._routed(entry, server) for entry in entries]
        entry, path = entries[0], server.get("model_path") or ""
        meta = entry.get("meta") or {}
        shape = " ".join(str(meta[name]) for name in _SHAPE if name in meta)
        model = self.model(entry["id"], aliases_in(entry), file=path, shape=shape)
        _take_properties(model, server)
        self.swaps |= not model.loaded
        return [model]

    async def _routed(self, entry: Json, router: Json) -> LlamaModel:
        status = entry.get("status") or {}
        flags = list(pairwise(status.get("args") or []))
        file = next((value for flag, value in flags if flag in ("--model", "--hf-repo")), "")
        model = self.model(entry["id"], aliases_in(entry), file=file)
        model.is_routed, model.holds = True, count_told(router.get("max_instances"))
        model.loaded, model.trouble = False, None
        if model.disk and status.get("value") == "unloaded":
            model.meet_anew()
        if model.disk is None and (folder := dict(flags).get("--slot-save-path")):
            model.disk = DiskFacts(sendable(folder))
        since, model.unreachable_since = model.unreachable_since, None
        try:
            if status.get("value") != "unloaded":
                _take_properties(model, await model.properties())
                return model
        except EngineError:  # after a load has failed it may say "loading" for ever, and requests hang
            model.unreachable_since = since or time.monotonic()
            if time.monotonic() - model.unreachable_since > _START_SECONDS:
                model.trouble = f"the engine failed to load {model.model!r}: see its log"
        except (Rejected, Busy):  # it isn't loaded, or not yet
            pass
        if router.get("models_autoload") is False:
            model.trouble = f"the engine hasn't loaded {model.model!r}, and has --no-models-autoload"
        return model


def _take_properties(model: LlamaModel, properties: Json) -> None:
    model.loaded = not properties.get("is_sleeping")
    model.context = count_told(properties.get("default_generation_settings", {}).get("n_ctx"))
    model.slots = count_told(properties.get("total_slots"))
    # It draws this marker anew at each start. The marker itself would let a prompt pass for an image.
    boot = hashlib.sha256(str(properties.get("media_marker")).encode()).hexdigest()[:16]
    if model.boot not in ("", boot) and (model.disk or not model.is_routed):
        model.meet_anew()
    model.boot = boot
    if number := re.match(r"b(\d{4,})", properties.get("build_info", "")):
        model.build = int(number[1])
