"""The reconnecting MQTT client that the daemon and the agents share."""

import asyncio
import contextlib
import logging
import random
import secrets
import time
from collections.abc import AsyncIterator, Callable, Mapping, Sequence
from typing import Protocol

from dispatcher.common.throttle import LogThrottle
from dispatcher.protocol.connection import Connection, Refused, Will
from dispatcher.protocol.endpoint import Endpoint
from dispatcher.protocol.packets import Closed

log = logging.getLogger(__name__)

_FIRST_DELAY = 0.05
_LONGEST_DELAY = 1.0
_FORBIDDEN = "check its ACL, and whether it forbids a character, such as a dot in mqtt.prefix"


class Settings(Protocol):
    """What a link needs of the config's `mqtt` section."""

    @property
    def endpoint(self) -> Endpoint: ...


class Link:
    """Messages at QoS 0 over clean sessions: any may be lost, and the protocol repairs that.

    `will` is called before each attempt to connect, and gives the last will's topic and payload.
    `plainer` respells the client id and topics for a broker that refuses them as they are.
    """

    def __init__(
        self,
        settings: Settings,
        client_id: str,
        subscriptions: Sequence[str],
        will: Callable[[], Will] | None = None,
        plainer: Mapping[str, str] | None = None,
    ) -> None:
        self._endpoint = settings.endpoint
        self._client_id = client_id
        self._subscriptions = tuple(subscriptions)
        self._will = will
        self._plainer = {usual: plain for usual, plain in (plainer or {}).items() if usual != plain}
        self._spelling: Mapping[str, str] = {}
        self._connection: Connection | None = None
        self._throttle = LogThrottle()
        self._in_doubt = True

    @property
    def connected(self) -> bool:
        return self._connection is not None

    async def run(self, on_connect: Callable[[], None], on_message: Callable[[str, bytes], None]) -> None:
        """Stay connected until cancelled. `on_connect` follows each (re)subscription."""
        delay = _FIRST_DELAY
        while True:
            began = time.monotonic()
            try:
                await self._serve(on_connect, on_message)
            except OSError as error:
                self._complain("mqtt_connect_failed", str(error) or type(error).__name__)
            else:
                if time.monotonic() - began > _LONGEST_DELAY:
                    delay = _FIRST_DELAY
            await asyncio.sleep(delay * random.uniform(0.5, 1.0))
            delay = min(2 * delay, _LONGEST_DELAY)

    def publish(self, topic: str, payload: bytes) -> None:
        """Send without waiting. The message is dropped while the broker is away or far behind."""
        if self._connection is None:
            return
        try:
            if not self._connection.publish(self._spelling.get(topic, topic), payload):
                self._complain("mqtt_message_dropped", "the broker isn't keeping up")
        except ValueError as error:  # past MQTT's own limits
            self._complain("mqtt_message_dropped", str(error))

    async def flush(self, timeout: float = 2.0) -> bool:
        """Wait until the broker has read all that was published. False if that isn't shown in time."""
        if self._connection is not None:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(timeout):
                    return await self._connection.ping()
        return False

    async def _serve(self, on_connect: Callable[[], None], on_message: Callable[[str, bytes], None]) -> None:
        """Returns when a connection that was made has been lost."""

        def deliver(topic: str, payload: bytes) -> None:
            try:
                on_message(topic, payload)
            except Exception as error:
                self._complain("mqtt_handler_failed", type(error).__name__, traceback=True)

        async with contextlib.AsyncExitStack() as stack:
            try:
                connection = await stack.enter_async_context(self._open(self._spelling))
            except Refused as refusal:
                await self._respell(refusal)
                connection = await stack.enter_async_context(self._open(self._spelling))
            self._plainer = {}  # the broker's choice is known
            try:
                self._connection = connection
                self._announce()
                on_connect()
                await connection.run(deliver)
            except OSError as error:
                self._complain("mqtt_disconnected", str(error))
            finally:
                self._connection = None

    async def _respell(self, refusal: Refused) -> None:
        """Raises `refusal` again unless the plainer spelling gets in."""
        if not self._plainer or not await self._accepts(self._plainer):
            raise refusal
        # A broker that was only starting up now takes the usual spelling, which its ACL may need.
        if not await self._accepts({}):
            log.info("mqtt_name_respelt", extra={"reason": str(refusal), "client": self._client_id})
            self._spelling = self._plainer

    async def _accepts(self, spelling: Mapping[str, str]) -> bool:
        try:
            async with self._open(spelling):
                return True
        except Refused:
            return False

    @contextlib.asynccontextmanager
    async def _open(self, spelling: Mapping[str, str]) -> AsyncIterator[Connection]:
        client_id, will = spelling.get(self._client_id, self._client_id), None
        if self._will:
            topic, payload = self._will()
            will = spelling.get(topic, topic), payload
        async with self._endpoint.connect() as stream:
            connection = Connection(stream, self._endpoint)
            try:
                await connection.log_in(client_id, will)
            except Closed:
                raise Refused(await self._why_it_hung_up(client_id, will)) from None
            try:
                await _subscribe(connection, [spelling.get(topic, topic) for topic in self._subscriptions])
                yield connection
            finally:
                await connection.say_goodbye()

    async def _why_it_hung_up(self, client_id: str, will: Will | None) -> str:
        """MQTT 3.1.1 has no way to say why, so see whether it takes the barest of clients."""
        async with self._endpoint.connect() as stream:
            bare = Connection(stream, self._endpoint)
            try:
                await bare.log_in(secrets.token_hex(10), None)
            except Closed:
                advice = "check mqtt:// against mqtts://, and the client certificate"
                return f"the broker closed the connection; {advice}"
            await bare.say_goodbye()
        refused = f"the client id {client_id}" + (f" or the topic {will[0]}" if will else "")
        return f"the broker takes this login, but hangs up on {refused}; {_FORBIDDEN}"

    def _announce(self) -> None:
        """Follow each logged trouble with word of recovery, but stay quiet while the link flaps."""
        level = logging.INFO if self._in_doubt else logging.DEBUG
        self._in_doubt = False
        log.log(level, "mqtt_connected", extra={"broker": str(self._endpoint), "client": self._client_id})

    def _complain(self, event: str, reason: str, traceback: bool = False) -> None:
        if self._throttle.allows((event, reason)):
            self._in_doubt = True
            details = {"broker": str(self._endpoint), "client": self._client_id, "reason": reason}
            log.warning(event, extra=details, exc_info=traceback)


async def _subscribe(connection: Connection, topics: list[str]) -> None:
    try:
        refused = await connection.subscribe(topics)
    except Closed:
        raise Refused(
            f"the broker hung up on the subscription to {', '.join(topics)}; {_FORBIDDEN}"
        ) from None
    if refused:
        raise Refused(f"the broker refused the subscription to {refused[0]}; {_FORBIDDEN}")
