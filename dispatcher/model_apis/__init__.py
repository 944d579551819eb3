"""The APIs of the model routes.

Each has a reader, from an engine's events to the pieces of a job's log, and a writer, from those to a
client's events. The agent reads and the daemon writes, so one stream can come from several engines in turn.
"""

from dispatcher.model_apis import routes
from dispatcher.model_apis.base import Reader, Writer
from dispatcher.model_apis.chat import ChatReader, ChatWriter
from dispatcher.model_apis.llamacpp import LlamaCppReader, LlamaCppWriter
from dispatcher.model_apis.messages import MessageReader, MessageWriter
from dispatcher.model_apis.ollama import OllamaReader, OllamaWriter
from dispatcher.model_apis.responses import ResponseReader, ResponseWriter

_APIS: dict[routes.Route, tuple[type[Reader], type[Writer]]] = {
    routes.CHAT: (ChatReader, ChatWriter),
    routes.COMPLETION: (ChatReader, ChatWriter),
    routes.MESSAGE: (MessageReader, MessageWriter),
    routes.RESPONSE: (ResponseReader, ResponseWriter),
    routes.OLLAMA_CHAT: (OllamaReader, OllamaWriter),
    routes.OLLAMA_GENERATE: (OllamaReader, OllamaWriter),
    routes.LLAMA_COMPLETION: (LlamaCppReader, LlamaCppWriter),
    routes.INFILL: (LlamaCppReader, LlamaCppWriter),
}
READERS = {route: reader for route, (reader, _) in _APIS.items()}
WRITERS = {route: writer for route, (_, writer) in _APIS.items()}
