"""Each API's reader, from an engine's events to pieces, and writer, from pieces to a client's events."""

from dispatcher.protocol.apis.base import Reader, Writer
from dispatcher.protocol.apis.chat import ChatReader, ChatWriter
from dispatcher.protocol.apis.llamacpp import LlamaCppReader, LlamaCppWriter
from dispatcher.protocol.apis.messages import MessageReader, MessageWriter
from dispatcher.protocol.apis.ollama import OllamaReader, OllamaWriter
from dispatcher.protocol.apis.responses import ResponseReader, ResponseWriter
from dispatcher.protocol.generation import (
    CHAT,
    COMPLETION,
    INFILL,
    LLAMA_COMPLETION,
    MESSAGE,
    OLLAMA_CHAT,
    OLLAMA_GENERATE,
    RESPONSE,
    Kind,
)

READERS: dict[Kind, type[Reader]] = {
    CHAT: ChatReader,
    COMPLETION: ChatReader,
    MESSAGE: MessageReader,
    RESPONSE: ResponseReader,
    OLLAMA_CHAT: OllamaReader,
    OLLAMA_GENERATE: OllamaReader,
    LLAMA_COMPLETION: LlamaCppReader,
    INFILL: LlamaCppReader,
}
WRITERS: dict[Kind, type[Writer]] = {
    CHAT: ChatWriter,
    COMPLETION: ChatWriter,
    MESSAGE: MessageWriter,
    RESPONSE: ResponseWriter,
    OLLAMA_CHAT: OllamaWriter,
    OLLAMA_GENERATE: OllamaWriter,
    LLAMA_COMPLETION: LlamaCppWriter,
    INFILL: LlamaCppWriter,
}
