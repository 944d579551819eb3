"""An MQTT broker at QoS 0, and the links to it."""

_LATENCY = (0.001, 0.02)


class Broker:
    def __init__(self, timeline, scenario):
        self.daemons = []
        self.machines = []
        self.down_until = 0.0
        self.settled_at = 0.0  # when the last delayed message arrives
        self.published = 0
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
        self._publish(machine, self.daemons, machine.name, payload)

    def command(self, daemon, name, payload):
        self._publish(daemon, [machine for machine in self.machines if machine.name == name], name, payload)

    def hello(self, daemon, payload):
        self._publish(daemon, self.machines, None, payload)

    def _publish(self, sender, receivers, name, payload):
        self.published += 1
        self._timeline.say(sender, "sends", payload)
        if sender.connected and self._timeline.now >= sender.mute_until:
            self._fan_out(receivers, name, payload)

    def _fan_out(self, receivers, name, payload):
        timeline, scenario = self._timeline, self._scenario
        for receiver in receivers:
            if timeline.mishap(scenario.loss):
                timeline.reach("message lost", receiver)
                continue
            timeline.after(self._delay(), self._deliver, receiver, name, payload)
            if timeline.mishap(scenario.repeat):
                timeline.reach("message repeated", receiver)
                timeline.after(self._delay(), self._deliver, receiver, name, payload)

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
