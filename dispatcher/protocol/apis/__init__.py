"""Each API's reader, from an engine's events to pieces, and writer, from pieces to a client's events."""

from dispatcher.protocol.apis.base import Reader, Writer
from dispatcher.protocol.apis.chat import ChatReader, ChatWriter
from dispatcher.protocol.apis.messages import MessageReader, MessageWriter
from dispatcher.protocol.apis.responses import ResponseReader, ResponseWriter
from dispatcher.protocol.generation import CHAT, COMPLETION, MESSAGE, RESPONSE, Kind

READERS: dict[Kind, type[Reader]] = {
    CHAT: ChatReader,
    COMPLETION: ChatReader,
    MESSAGE: MessageReader,
    RESPONSE: ResponseReader,
}
WRITERS: dict[Kind, type[Writer]] = {
    CHAT: ChatWriter,
    COMPLETION: ChatWriter,
    MESSAGE: MessageWriter,
    RESPONSE: ResponseWriter,
}
