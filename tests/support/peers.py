"""Bare clients, for saying what the real ones never would."""

import http.client
import json
import queue
import socket
import threading

import paho.mqtt.client as paho


def connect(daemon):
    return socket.create_connection(("127.0.0.1", daemon.port), timeout=60)


def read_reply(connection):
    """The status and body of the next response."""
    with http.client.HTTPResponse(connection) as response:
        response.begin()
        return response.status, response.read()


class MqttPeer:
    """Publishes anything, and collects the JSON that arrives on one topic filter."""

    def __init__(self, broker, topics, login=None):
        self._inbox = queue.Queue()
        subscribed = threading.Event()
        self._client = paho.Client(paho.CallbackAPIVersion.VERSION2)
        self._client.on_message = lambda _client, _data, message: self._inbox.put(message.payload)
        self._client.on_subscribe = lambda *_: subscribed.set()
        if login:
            self._client.username_pw_set(*login)
        self._client.connect("127.0.0.1", broker.port)
        self._client.socket().setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._client.subscribe(f"dispatcher/v1/{topics}")
        self._client.loop_start()
        assert subscribed.wait(30)

    def send(self, topic, message):
        payload = message if isinstance(message, bytes) else json.dumps(message)
        self._client.publish(f"dispatcher/v1/{topic}", payload)

    def receive(self, wanted=lambda message: True):
        """The next message that is wanted. Those before it are discarded, and so are frames of parts."""
        while True:
            payload = self._inbox.get(timeout=60)
            if not payload.startswith(b"+") and wanted(message := json.loads(payload)):
                return message

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._client.disconnect()
        self._client.loop_stop()
