"""A simulated machine that has one of its models loaded at a time.

Like Ollama, it takes requests in the order of their arrival, and lets running answers end before it swaps.
"""

from collections import deque
from collections.abc import Callable
from typing import Generic, TypeVar

from dispatcher.simulation.generation import Generation

Model = TypeVar("Model")


class Host(Generic[Model]):
    def __init__(self, name: str, loaded: Model) -> None:
        self.name = name
        self.loaded: Model | None = loaded
        self.loading: Model | None = None
        self.loads = 0
        self.waiting: deque[tuple[Model, Generation]] = deque()

    def admit(self, add: Callable[[Model, Generation], None]) -> None:
        """Pass on the requests for the loaded model, up to the first for another."""
        while self.waiting and self.waiting[0][0] is self.loaded:
            add(*self.waiting.popleft())

    def begin_load(self) -> Model:
        self.loaded, self.loading, self.loads = None, self.waiting[0][0], self.loads + 1
        return self.loading

    def end_load(self) -> None:
        self.loaded, self.loading = self.loading, None
