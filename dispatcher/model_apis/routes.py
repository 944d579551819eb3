"""The engines' routes that the dispatcher serves.

A route with `limits` writes text, and has a reader and a writer. Any other is relayed: it is scheduled like
the rest, and its answer goes to the client as the engine gave it. To serve one more, add a line for it.
"""

from dataclasses import dataclass

OLLAMA, LLAMA_CPP = "ollama", "llamacpp"


@dataclass(frozen=True, slots=True, eq=False)
class Route:
    path: str
    inputs: tuple[str, ...]  # the fields that hold what the model reads
    limits: tuple[str, ...] = ()  # those that limit what it writes, the usual one first
    runs_model: bool = True
    engine: str = ""  # the one kind of engine that has it, as in `EngineFacts.kind`
    method: str = "POST"
    always_json: bool = True  # false: its answer may be sound or plain text


_OPENAI_LIMITS = ("max_tokens", "max_completion_tokens", "n_predict")
_LLAMA_LIMITS = ("n_predict", "max_tokens", "max_completion_tokens")
_TO_EMBED = ("input", "messages", "content", "texts", "inputs", "images")
_TO_RANK = ("query", "queries", "documents", "texts", "items", "text_1", "text_2", "data_1", "data_2")
_TO_INFILL = ("input_extra", "input_prefix", "prompt", "input_suffix")

CHAT = Route("/v1/chat/completions", ("messages",), _OPENAI_LIMITS)
COMPLETION = Route("/v1/completions", ("prompt",), _OPENAI_LIMITS)
RESPONSE = Route(
    "/v1/responses", ("input", "instructions", "previous_input_messages"), ("max_output_tokens",)
)
MESSAGE = Route("/v1/messages", ("messages", "system"), ("max_tokens",))
MESSAGE_COUNT = Route("/v1/messages/count_tokens", MESSAGE.inputs, runs_model=False)
EMBEDDING = Route("/v1/embeddings", _TO_EMBED)
RERANKING = Route("/v1/rerank", _TO_RANK)

OLLAMA_CHAT = Route("/api/chat", ("messages",), ("num_predict",), engine=OLLAMA)
OLLAMA_GENERATE = Route("/api/generate", ("prompt", "system", "suffix"), OLLAMA_CHAT.limits, engine=OLLAMA)
OLLAMA_EMBED = Route("/api/embed", ("input",), engine=OLLAMA)
OLLAMA_SHOW = Route("/api/show", (), runs_model=False, engine=OLLAMA)
OLLAMA_TAGS = Route("/api/tags", (), runs_model=False, engine=OLLAMA, method="GET")
OLLAMA_LOADED = Route("/api/ps", (), runs_model=False, engine=OLLAMA, method="GET")
OLLAMA_VERSION = Route("/api/version", (), runs_model=False, engine=OLLAMA, method="GET")

LLAMA_COMPLETION = Route("/completion", ("prompt",), _LLAMA_LIMITS, engine=LLAMA_CPP)
LLAMA_EMBEDDING = Route("/embedding", _TO_EMBED, engine=LLAMA_CPP)
INFILL = Route("/infill", _TO_INFILL, _LLAMA_LIMITS, engine=LLAMA_CPP)
PROPS = Route("/props", (), runs_model=False, engine=LLAMA_CPP, method="GET")

ROUTES = {
    route.path: route
    for route in (
        CHAT,
        COMPLETION,
        RESPONSE,
        MESSAGE,
        MESSAGE_COUNT,
        EMBEDDING,
        RERANKING,
        Route("/v1/audio/transcriptions", ("file", "prompt"), always_json=False),
        Route("/v1/audio/translations", ("file", "prompt"), always_json=False),
        Route("/v1/audio/speech", ("input",), always_json=False),
        Route("/v1/images/generations", ("prompt",)),
        Route("/v1/images/edits", ("prompt", "image", "images", "mask")),
        Route("/v1/images/variations", ("image",)),
        Route("/v1/chat/completions/batch", CHAT.inputs),
        Route("/v1/reranking", _TO_RANK),
        Route("/v1/score", _TO_RANK),
        Route("/v1/classify", _TO_EMBED),
        Route("/v2/rerank", _TO_RANK),
        Route("/v2/embed", _TO_EMBED),
        Route("/classify", _TO_EMBED),
        Route("/pooling", _TO_EMBED),
        Route("/generative_scoring", _TO_RANK),
        Route("/tokenize", ("content", "prompt", "messages"), runs_model=False),
        Route("/detokenize", (), runs_model=False),
        Route("/apply-template", CHAT.inputs, runs_model=False),
        Route("/v1/chat/completions/input_tokens", CHAT.inputs, runs_model=False),
        Route("/v1/responses/input_tokens", RESPONSE.inputs, runs_model=False),
        OLLAMA_CHAT,
        OLLAMA_GENERATE,
        OLLAMA_EMBED,
        Route("/api/embeddings", ("prompt",), engine=OLLAMA),
        OLLAMA_SHOW,
        OLLAMA_TAGS,
        OLLAMA_LOADED,
        OLLAMA_VERSION,
        LLAMA_COMPLETION,
        LLAMA_EMBEDDING,
        INFILL,
        PROPS,
    )
}
