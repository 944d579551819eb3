import itertools
import random

import msgspec
import pytest

from dispatcher.agent.state import AgentState
from dispatcher.core.effects import AgentId, Send
from dispatcher.core.settings import Settings
from dispatcher.daemon.mqtt.channels import Channels
from dispatcher.protocol.messages import Command, OfferReport, Order
from dispatcher.protocol.parts import Channel, is_frame, read_frame
from tests.support.scripted_daemon import as_raw, start

LIMIT = 256 * 2**10


class Pair:
    """An agent and the daemon's end of its link, with the test in the core's place."""

    def __init__(self, slots=1):
        self.agent = AgentState("boot")
        self.agent.offer(OfferReport(0, slots), lambda payload: "portable")
        self.down, self.sizes, self.reports, self.now = [], [], [], 0.0
        self.channels = Channels(lambda: Settings(1.0), lambda _, message: self.down.append(message))
        self._seq = itertools.count(1)
        self.agent.connected()
        self.settle()
        self.command()
        self.settle()

    def command(self, *orders, epoch=1):
        command = Command("boot", epoch, next(self._seq), self.reports[-1].seq, 10.0, list(orders))
        self.channels.send(Send(AgentId("a", "boot"), command), self.now)

    def turn(self):
        self.now += 0.001
        down, self.down = self.down, []
        for message in down:
            if whole := self.agent.frame(*read_frame(message), self.now) if is_frame(message) else message:
                self.agent.command(msgspec.json.decode(whole, type=Command), self.now)
        report = self.agent.report(self.now)
        up = self.agent.outgoing(report and msgspec.json.encode(report), self.now)
        self.reports += filter(None, [self.channels.receive("a", message, self.now) for message in up])
        self.sizes += map(len, down + up)
        return down or up

    def settle(self):
        while self.turn():
            pass


@pytest.mark.parametrize("seed", range(10))
def test_parcels_arrive_whole_through_loss_repeats_and_reordering(seed):
    draws = random.Random(seed)
    ends = [Channel("boot", 1, 10.0, itertools.count(1)) for _ in "ab"]
    parcels = {ends[0].post(data): data for data in map(draws.randbytes, (1, 5000, 100_000))}
    for now in range(2000):
        for sender, receiver in (ends, ends[::-1]):
            messages = [one for one in sender.flush(now) for _ in range(draws.choice((0, 1, 1, 1, 1, 2)))]
            for message in messages[:: draws.choice((1, 1, -1))]:
                receiver.receive(*read_frame(message), now)
    assert {number: ends[1].parcel(number) for number in parcels} == parcels
    assert all(map(ends[0].has_arrived, parcels))


@pytest.mark.parametrize("seed", range(10))
def test_large_messages_are_delivered_side_by_side_and_then_forgotten(seed):
    draws = random.Random(seed)
    ends = [Channel("boot", 1, 10.0, itertools.count(1)) for _ in "ab"]
    sent, delivered = [draws.randbytes(size) for size in (200_000, 20_000, 30_000)], []
    parcels = [ends[0].deliver(message, 0.0) for message in sent]
    for now in range(3000):
        for sender, receiver in (ends, ends[::-1]):
            messages = [one for one in sender.flush(now) for _ in range(draws.choice((0, 1, 1, 1, 1, 2)))]
            delivered += filter(None, [receiver.receive(*read_frame(one), now) for one in messages])
    assert sorted(delivered) == sorted(sent) and delivered[-1] == sent[0]
    assert not any(map(ends[0].is_sending, parcels)) and not ends[1].inbox


def test_commands_and_reports_about_thousands_of_jobs_are_cut_up():
    pair = Pair(slots=5000)
    pair.command(*(start(f"job-{number:032}") for number in range(5000)))
    pair.settle()
    assert len(pair.reports[-1].jobs) == 5000 and max(pair.sizes) <= LIMIT


def test_a_long_log_goes_out_with_a_start_and_comes_back_with_a_pause():
    pair, piece = Pair(), as_raw("x" * 1000)
    pair.command(start("a", "payload", output=[piece] * 1000, processed=3.0))
    pair.settle()
    (started,) = [step for step in pair.agent.instructions() if hasattr(step, "payload")]
    assert (started.payload, len(started.output), started.processed) == ("payload", 1000, 3.0)
    for _ in range(1000):
        pair.agent.emitted("a", bytes(piece))
    pair.command(Order("pause", "a", 1))
    pair.turn()
    pair.agent.stopped("a", pair.now)
    pair.settle()
    held = pair.reports[-1].jobs[0]
    assert (held.state, held.more, held.offset, len(held.output)) == ("paused", False, 1000, 1000)
    assert max(pair.sizes) <= LIMIT and not pair.channels.peers["a", "boot"].channel.inbox


def test_an_agent_that_is_leaving_first_delivers_its_result():
    pair, result = Pair(), msgspec.json.encode("x" * 2**20)
    pair.command(start("a"))
    pair.settle()
    pair.agent.completed("a", result, pair.now)
    pair.agent.leave(pair.now, grace=0)
    pair.settle()
    assert pair.reports[-1].leaving and result in [bytes(one.jobs[0].result) for one in pair.reports[-2:]]


def test_a_start_that_a_new_daemon_cannot_finish_is_given_back():
    pair = Pair()
    pair.command(start("a", "x" * 2**20))
    pair.turn()
    pair.down.clear()
    pair.command(epoch=2)
    pair.turn()
    assert [(held.state, held.blameless) for held in pair.reports[-1].jobs] == [("lost", True)]


@pytest.mark.parametrize("payload", [b"+", b"+{}\n", b'+{"type":"mark"}', b"+\xff\n\xff"])
def test_a_malformed_frame_is_refused(payload):
    with pytest.raises(ValueError, match="Error"):
        Pair().channels.receive("a", payload, 0.0)
