"""aiomqtt's client, with what it leaves out. This is the one place that knows its insides."""

import contextlib
import socket
from types import TracebackType
from typing import Any

import aiomqtt
from paho.mqtt.reasoncodes import ReasonCode


class Refused(aiomqtt.MqttError):
    """The broker answered a message, and the answer was no."""


class Unanswered(aiomqtt.MqttError):
    """The broker took the connection, but said neither yes nor no."""


class Client(aiomqtt.Client):
    """A client that tells when the broker refuses a message, and does not wait on a dead line."""

    _answer: ReasonCode | None = None

    async def deliver(self, topic: str, text: str, *, retain: bool = False) -> None:
        """Return once the broker has accepted it. One call at a time; only MQTT 5 can refuse."""
        self._answer = None
        await self.publish(topic, text, qos=1, retain=retain)
        if (answer := self._refusal()) is not None:
            raise Refused(f"the broker refuses {topic}: {answer}")

    def _refusal(self) -> ReasonCode | None:
        return self._answer if self._answer is not None and self._answer.is_failure else None

    def _on_publish(
        self, client: Any, userdata: Any, mid: int, reason_code: ReasonCode, properties: Any
    ) -> None:
        if mid in self._pending_publishes:
            self._answer = reason_code
        super()._on_publish(client, userdata, mid, reason_code, properties)

    def _on_disconnect(self, *arguments: Any, **keywords: Any) -> None:
        if not self._connected.done():  # or connecting would wait out its whole time-out
            why = "it hung up without an answer; does it want mqtts://, or a client certificate?"
            self._connected.set_exception(Unanswered(why))
            self._connected.exception()  # nobody may be waiting for it any more
        else:
            super()._on_disconnect(*arguments, **keywords)

    async def __aenter__(self) -> "Client":
        try:
            return await super().__aenter__()
        except BaseException as error:
            self._hang_up()
            if str(error) == "Operation timed out":
                raise Unanswered("connecting timed out") from None
            if isinstance(error, OSError | ValueError):
                raise aiomqtt.MqttError(str(error)) from None
            raise

    async def __aexit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        trace: TracebackType | None,
    ) -> None:
        """After a failure, send no DISCONNECT: the broker then publishes the will."""
        try:
            if kind is None:
                await super().__aexit__(kind, error, trace)
        except OSError as failure:
            raise aiomqtt.MqttError(str(failure)) from None
        finally:
            self._hang_up()

    def _hang_up(self) -> None:
        if not self._disconnected.done():
            self._disconnected.set_result(None)
        if isinstance(line := self._client.socket(), socket.socket):
            with contextlib.suppress(OSError):
                line.shutdown(socket.SHUT_RDWR)  # paho then closes it
