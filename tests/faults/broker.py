"""An MQTT broker at QoS 0, and the links to it."""

from dispatcher.protocol.parts import is_frame
from tests.faults.timeline import Violation

_LATENCY = (0.001, 0.02)
_PACKET_LIMIT = 256 * 2**10
_LONGEST_QUEUE = 0.4  # of the lease; more could cost an agent its lease


class Broker:
    def __init__(self, timeline, scenario):
        self.daemons = []
        self.machines = []
        self.down_until = 0.0
        self.settled_at = 0.0  # when the last delayed message arrives
        self.published = 0
        self.longest = 0
        self._timeline = timeline
        self._scenario = scenario

    def connect(self, client):
        """Keep trying until the broker is up."""
        client.connecting()
        if (wait := self.down_until - self._timeline.now) > 0:
            client.later(wait + self._timeline.random.uniform(0.01, 1), self.connect, client)
        else:
            client.connected = True
            client.on_connect()

    def disconnect(self, client, seconds):
        """End a connection. Its client notices at some time within `seconds`, then connects again."""
        if client.connected:
            client.connected = False
            client.later(self._timeline.random.uniform(0, seconds), self.connect, client)

    def crash(self, seconds):
        self.down_until = self._timeline.now + seconds
        for machine in self.machines:
            if self._timeline.random.random() < 0.5:
                self.send_will(machine, seconds + 2)
        for client in self.daemons + self.machines:
            self.disconnect(client, 0.1)

    def send_will(self, machine, within):
        if machine.connected:
            delay = self._timeline.random.uniform(0, within)
            self.settled_at = max(self.settled_at, self._timeline.now + delay)
            self._timeline.after(delay, self._fan_out, self.daemons, machine.name, machine.will)

    def report(self, machine, payload):
        self._publish(machine, self.daemons, machine.name, payload, self._queue(machine, "up", payload))

    def command(self, daemon, name, payload):
        machines = [machine for machine in self.machines if machine.name == name]
        wait = max((self._queue(machine, "down", payload) for machine in machines), default=0.0)
        self._publish(daemon, machines, name, payload, wait)

    def hello(self, daemon, payload):
        self._publish(daemon, self.machines, None, payload)

    def _queue(self, machine, direction, payload):
        """The time until the message has crossed the agent's link."""
        now = self._timeline.now
        if len(payload) > _PACKET_LIMIT:
            raise Violation(f"size: a message of {len(payload)} bytes crosses the link of {machine}")
        wait = (
            max(0.0, machine.link_busy_until.get(direction, now) - now)
            + len(payload) / self._scenario.link_rate
        )
        machine.link_busy_until[direction] = now + wait
        if wait > _LONGEST_QUEUE * self._scenario.lease:
            raise Violation(f"link: messages queue for {wait:.1f} s on the link of {machine}")
        return wait

    def _publish(self, sender, receivers, name, payload, wait=0.0):
        self.published += not is_frame(payload)
        self.longest = max(self.longest, len(payload))
        self._timeline.say(sender, "sends", payload.partition(b"\n")[0])
        if sender.connected and self._timeline.now >= sender.mute_until:
            self._fan_out(receivers, name, payload, wait)

    def _fan_out(self, receivers, name, payload, wait=0.0):
        timeline, scenario = self._timeline, self._scenario
        for receiver in receivers:
            if timeline.mishap(scenario.loss):
                timeline.reach("message lost", receiver)
                continue
            timeline.after(wait + self._delay(), self._deliver, receiver, name, payload)
            if timeline.mishap(scenario.repeat):
                timeline.reach("message repeated", receiver)
                timeline.after(wait + self._delay(), self._deliver, receiver, name, payload)

    def _delay(self):
        timeline = self._timeline
        if not timeline.stormy:
            return _LATENCY[0]  # a healthy link keeps its order
        delay = timeline.random.uniform(*_LATENCY)
        if timeline.mishap(self._scenario.delay):
            delay += 1.5 * self._scenario.lease * timeline.random.random() ** 4
        self.settled_at = max(self.settled_at, timeline.now + delay)
        return delay

    def _deliver(self, receiver, name, payload):
        if receiver.connected and self._timeline.now >= receiver.deaf_until:
            receiver.handle(receiver.receive, name, payload)
