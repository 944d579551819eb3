"""What is believed about one network's traffic: its sizes, its sessions, and how its users ask."""

import math

from dispatcher.beliefs.bets import end_hold
from dispatcher.beliefs.generation import Generation
from dispatcher.beliefs.lengths import Lengths
from dispatcher.beliefs.prompt import BYTES_PER_TOKEN
from dispatcher.beliefs.sessions import Client, Sessions
from dispatcher.plan import constants as k


class Traffic:
    def __init__(self) -> None:
        self._sessions = Sessions()
        self._lengths = Lengths()
        self._clients: dict[str, Client] = {}  # the one that asked last comes last
        self._tokens_per_byte, self._prompts = 1 / BYTES_PER_TOKEN, 0

    def turnaround(self, generation: Generation) -> float:
        return self._clients[generation.user].turnaround

    def arrive(self, generation: Generation, now: float) -> None:
        prompt, clients = generation.prompt, self._clients
        client = clients[generation.user] = clients.pop(generation.user, Client())
        client.arrive(now)
        if len(clients) > k.MANY and not clients[oldest := next(iter(clients))].open:
            del clients[oldest]
        generation.session = self._sessions.arrive(
            generation.id, client, generation.weight, prompt.blocks, prompt.size, now
        )

    def leave(self, generation: Generation, ending: str | None, completed: bool, now: float) -> None:
        self._clients[generation.user].leave(now)
        if generation.session:
            self._sessions.rest(generation.session, generation.prompt.blocks, ending, now)
        end_hold(generation, now)
        for wager in generation.wagers:
            wager.settle(generation.weight, now - generation.born, generation.written, completed, now)

    def estimate(self, generation: Generation) -> None:
        """Bring its expected sizes up to date."""
        prompt, kind = generation.prompt, _kind(generation)
        if not generation.counted:
            own = generation.session and generation.session.tokens_per_byte
            generation.prompt_tokens = max(1.0, prompt.size * (own or self._tokens_per_byte))
        generation.left = self._lengths.left(kind, generation.written, prompt.limit)
        if not generation.written:
            generation.fresh = generation.left
            generation.uncut = generation.left if prompt.limit is None else self._lengths.left(kind, 0)
        generation.review_at = generation.written + math.ceil(max(2.0, generation.left / 4))

    def learn_size(self, generation: Generation, tokens: int) -> None:
        """The tokens in a byte move by a small factor at most, so that one wild count does no harm."""
        if generation.session:
            generation.session.tokens_per_byte = tokens / generation.prompt.size
        usual, self._prompts = self._tokens_per_byte, min(self._prompts + 1, k.SOME)
        ratio = min(max(tokens / generation.prompt.size, usual / k.SURPRISE), k.SURPRISE * usual)
        self._tokens_per_byte += (ratio - usual) / self._prompts

    def learn_length(self, generation: Generation, completed: bool) -> None:
        """Note how far it has come. Open answers count too, or the short ones would be all we knew."""
        limit, written = generation.prompt.limit, generation.written
        ended = completed and (limit is None or written < limit)
        if ended or written > generation.learned:
            self._lengths.observe(_kind(generation), min(generation.learned, written), written, ended)
            generation.learned = written


def _kind(generation: Generation) -> int:
    return Lengths.kind(generation.prompt.size / BYTES_PER_TOKEN)
