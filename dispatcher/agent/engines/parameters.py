"""Which parameters are refused, and which make an answer impossible to pause. All others just pass."""

from collections.abc import Mapping
from typing import Any

from dispatcher.agent.engines.errors import Rejected
from dispatcher.model_apis.request import Json, Request

# Each engine's file lists those that it would act on. An engine that we don't know may act on any.
SLOTS, QUEUE = "other requests' slots and caches", "the order of other requests"
CODE, HOSTS = "the engine's code and files", "other hosts"
LLAMA_CPP_REACHES = {"id_slot": SLOTS, "slot_id": SLOTS}
VLLM_REACHES = {
    "priority": QUEUE,
    "mm_payload": SLOTS,
    **dict.fromkeys(("logits_processors", "vllm_xargs"), CODE),
    **dict.fromkeys(("kv_transfer_params", "ec_transfer_params"), HOSTS),
}
SGLANG_REACHES = {
    "priority": QUEUE,
    **dict.fromkeys(("rid", "session_params"), SLOTS),
    **dict.fromkeys(("lora_path", "custom_logit_processor"), CODE),
    **dict.fromkeys(("bootstrap_host", "bootstrap_port", "bootstrap_room"), HOSTS),
}

# fmt: off
# Each keeps state in the engine that a new request would lose, or adds output that the log doesn't hold.
_UNPAUSABLE = (
    "functions", "grammar", "json_schema", "format", "output_format", "regex", "ebnf", "structured_outputs",
    "structural_tag", "guided_json", "guided_regex", "guided_choice", "guided_grammar",
    "n_probs", "top_logprobs", "logprob_token_ids", "return_tokens", "return_token_ids", "return_prompt_text",
    "verbose", "response_fields", "_debug_render_only", "enable_response_messages",
    "suffix", "echo", "prompt_embeds", "input_ids", "continue_final_message", "audio", "images",
    "previous_input_messages", "max_tool_calls", "use_beam_search", "mirostat", "repetition_detection",
    "include_stop_str_in_output", "truncate_prompt_tokens", "n_indent",
)
# fmt: on
_NO_SEED = (None, -1, 2**32 - 1)


def refuse_reaching(request: Request, reaches: Mapping[str, str]) -> None:
    body = given_to_llamacpp(request)
    for name in reaches.keys() & body.keys():
        value = body[name]
        is_default = value in (None, -1) if name in LLAMA_CPP_REACHES else not value
        if not is_default:
            cause = f"`{name}` would reach {reaches[name]}, so the dispatcher doesn't pass it on"
            raise Rejected(f"{cause}; leave it out", "parameter_refused")


def given_to_llamacpp(request: Request) -> Json:
    """Its newer builds take their own parameters on the Messages route too, in `extra_params`."""
    extra = request.body.get("extra_params")
    return (
        request.body | {name: one for name, one in extra.items() if one is not None}
        if isinstance(extra, dict)
        else request.body
    )


def why_unpausable(request: Request, defaults: Json) -> str | None:
    """What in the request, or in the engine's `defaults` for it, a second request couldn't carry on."""
    given, body = _given(request), defaults | _given(request)
    if named := next((name for name in _UNPAUSABLE if body.get(name) or body.get(name) == {}), None):
        return f"it has `{named}`"
    if _is_structured(body):
        return "it has structured output, whose grammar would begin again"
    if request.answers > 1 or body.get("best_of", 1) != 1:
        return "it has several answers"
    if body.get("logprobs", False) is not False or "prompt_logprobs" in body or _includes_logprobs(body):
        return "it has `logprobs`"
    if _type_of(body.get("tool_choice", "auto")) not in ("auto", "none"):
        return "it forces a tool call, whose grammar would begin again"
    if body.get("seed") not in _NO_SEED and not is_greedy(request, defaults):
        return "it has a `seed`, and the sampler's state can't be carried over"
    if _is_positive(body.get("t_max_predict_ms")) or _is_positive(body.get("adaptive_target")):
        return "it has a limit in time or an adaptive sampler, which would begin again"
    if request.references or body.get("truncation") == "auto":
        return "its prompt is one that only the engine knows"
    if len({str(body[name]) for name in request.route.limits if name in given}) > 1:
        return "it has limits that differ"
    return "its limit is no tokens" if request.limit == 0 else None


def is_greedy(request: Request, defaults: Json) -> bool:
    """Whether the answer is the same every time."""
    body = defaults | _given(request)
    return body.get("temperature") == 0 or body.get("top_k") == 1


def has_tools(request: Request) -> bool:
    return bool(request.body.get("tools"))


def has_stops(request: Request) -> bool:
    return bool(request.body.get("stop") or request.body.get("stop_sequences") or request.options.get("stop"))


def asks_for_cut(request: Request) -> bool:
    """Whether a prompt that is too long is to be shortened, in vLLM's, OpenAI's or Ollama's words."""
    body = request.body
    return bool(
        body.get("truncate_prompt_tokens") or body.get("truncation") == "auto" or body.get("truncate")
    )


def _given(request: Request) -> Json:
    return {
        name: value
        for name, value in (given_to_llamacpp(request) | request.options).items()
        if value is not None
    }


def _is_structured(body: Json) -> bool:
    holders = [body.get("text"), body.get("output_config")]
    formats = [body.get("response_format"), *(one.get("format") for one in holders if isinstance(one, dict))]
    return any(_type_of(one) != "text" for one in formats if one)


def _includes_logprobs(body: Json) -> bool:
    return "logprobs" in str(body.get("include", ""))


def _is_positive(value: Any) -> bool:
    return isinstance(value, int | float) and value > 0


def _type_of(value: Any) -> Any:
    return value.get("type") if isinstance(value, dict) else value
