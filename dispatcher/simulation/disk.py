"""A simulated llama.cpp's `--slot-save-path`."""

from dispatcher.config.network import SimulatedDisk
from dispatcher.protocol.disk import Outcome, Step
from dispatcher.simulation.slot_cache import EMPTY, Conversation, LlamaCache

Folder = dict[str, tuple[Conversation, int]]  # each file's conversation and size


class Disk:
    def __init__(self, settings: SimulatedDisk, folder: Folder) -> None:
        self._settings = settings
        self._folder = folder

    def take(self, step: Step, cache: LlamaCache) -> Outcome:
        settings, folder, slot = self._settings, self._folder, step.slot
        if slot not in cache.idle:
            return Outcome("skipped")
        if step.action == "restore":
            cache.idle[slot], size = folder.get(step.file, (EMPTY, 0))
            seconds = size / settings.read_speed
            return Outcome("done" if size else "failed", cache.idle[slot].tokens, size, seconds)
        folder.pop(step.file, None)
        if step.action == "empty":
            cache.idle[slot] = EMPTY
        saved = cache.idle[slot]
        if size := saved.tokens * settings.token_bytes:
            if size + sum(taken for _, taken in folder.values()) > settings.size:
                return Outcome("failed")
            folder[step.file] = saved, size
        return Outcome("done", saved.tokens, size, size / settings.write_speed)
