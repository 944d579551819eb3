"""Which parameters reach the engine, and which make a generation impossible to resume."""

from typing import Any

from dispatcher.protocol.generation import LLAMA_CPP, OLLAMA, Request, prompt_count

# fmt: off
_RESERVED = frozenset({
    # The backend sets these, and relies on them.
    "model", "stream", "stream_options", "max_tokens", "max_completion_tokens", "n_predict", "n_cmpl",
    "cache_prompt", "return_tokens", "return_progress", "response_fields",
    "prompt", "input_ids", "prompt_embeds", "rid", "request_id", "_debug_render_only",
    # These reach the engine's slots, queue, files, code or peers.
    "id_slot", "slot_id", "verbose", "priority", "session_id", "session_params", "lora_path", "keep_alive",
    "runner", "template", "chat_template", "custom_logit_processor", "logits_processors", "vllm_xargs",
    "image_data", "audio_data", "video_data", "mm_payload", "kv_transfer_params", "ec_transfer_params",
    "bootstrap_host", "bootstrap_port", "bootstrap_room",
    "data_parallel_rank", "routed_dp_rank", "disagg_prefill_dp_rank",
})

# These of Ollama's `options` load the model again, in another way, for everyone who uses it.
_LOADING_OPTIONS = frozenset({
    "num_ctx", "num_batch", "num_gpu", "main_gpu", "num_thread", "use_mmap", "use_mlock", "numa", "low_vram",
    "draft_num_predict",
})

# Each keeps state in the engine that a new request would lose, or adds output that the log doesn't hold.
_UNRESUMABLE = (
    "functions", "grammar", "json_schema", "regex", "ebnf", "structured_outputs", "structural_tag",
    "guided_json", "guided_regex", "guided_choice", "guided_grammar",
    "n_probs", "top_logprobs", "suffix", "use_beam_search", "mirostat", "stop_regex",
    "include_stop_str_in_output", "no_stop_trim", "truncate_prompt_tokens", "audio",
    "thinking_token_budget", "thinking_budget_tokens", "reasoning_budget_tokens",
    "logprob_token_ids", "return_token_ids", "return_prompt_text", "repetition_detection",
)
# fmt: on


def passed_on(request: Request) -> dict[str, Any]:
    """The client's parameters, less those that aren't the client's to set."""
    kind = request.kind
    own = (*kind.inputs, *kind.limits, "stream") if kind.relayed else kind.inputs
    if kind.engine == LLAMA_CPP:
        own = (*own, "n_cmpl", "return_tokens")
    # Ollama matches names in any letter case.
    body = {
        name: value for name, value in request.body.items() if name in own or name.casefold() not in _RESERVED
    }
    if kind.engine == OLLAMA and kind.runs_model:
        options = body.get("options", {})
        body["options"] = {name: value for name, value in options.items() if name not in _LOADING_OPTIONS}
        body.setdefault("truncate", False)  # or it would cut a long prompt without a word
        if kind.limits and not body["truncate"]:
            body.setdefault("shift", False)  # and so it would once the answer had filled the context
    return body | request.added


def sampling(request: Request) -> dict[str, Any]:
    """`passed_on`, less the prompt and what a `Transcript` applies itself."""
    applied = ("messages", "prompt", "stop", "echo", "logprobs", "response_format")
    return {name: value for name, value in passed_on(request).items() if name not in applied}


def resumable(request: Request) -> bool:
    """Whether a new chat or completion, given the text so far, would go on as this one would have."""
    body = request.body
    plain = body.get("response_format", {"type": "text"}) == {"type": "text"}
    single = body.get("n", 1) == body.get("best_of", 1) == prompt_count(request) == 1
    # The generator's state can't be carried over, and whoever sets a seed wants the same text again.
    seeded = body.get("seed", -1) != -1 and body.get("temperature") != 0
    echo_unknown = body.get("echo") and (request.chat or not isinstance(body["prompt"], str))
    return (
        plain
        and single
        and not seeded
        and not echo_unknown
        and body.get("logprobs", False) is False
        and "prompt_logprobs" not in body
        and body.get("tool_choice", "none") in ("none", "auto")  # a call that is forced follows a grammar
        and not (body.get("min_tokens") and request.stops)  # engines differ on which of the two wins
        and not any(body.get(name) or body.get(name) == {} for name in _UNRESUMABLE)
        and not has_media(request)
    )


def has_tools(request: Request) -> bool:
    holders = (request.body, *request.body["messages"]) if request.chat else (request.body,)
    return any(holder.get("tools") for holder in holders)


def has_media(request: Request) -> bool:
    contents = (message.get("content") for message in request.body["messages"]) if request.chat else ()
    parts = (part for content in contents if isinstance(content, list) for part in content)
    return any(part.keys() - {"type", "text", "cache_control"} for part in parts)
