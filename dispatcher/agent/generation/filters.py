"""Text filters for a stream. Each holds back what it can't yet decide on."""

from collections.abc import Sequence
from typing import Literal

THINK, END_THINK = "<think>", "</think>"


class StopFilter:
    """Ends the text before its first stop string, wherever the tokens or the cuts fall."""

    def __init__(self, stops: Sequence[str]) -> None:
        self._stops = stops
        self._held = ""
        self.stopped = False

    def feed(self, text: str, last: bool) -> str:
        if not self._stops:
            return text
        text = self._held + text
        found = [at for stop in self._stops if (at := text.find(stop)) >= 0]
        if found:
            self.stopped = True
            return text[: min(found)]
        safe = len(text) if last else min(_safe(text, stop) for stop in self._stops)
        self._held = text[safe:]
        return text[:safe]


class ReasoningFilter:
    """Parts a leading `<think>` block from the answer, as engines do on their chat routes."""

    def __init__(self, phase: Literal["unknown", "thinking", "answer"]) -> None:
        self._phase = phase
        self._trim = phase == "thinking"  # the whitespace after a tag is dropped
        self._held = ""

    def feed(self, text: str, last: bool) -> tuple[str, str]:
        """Return the new reasoning and the new answer."""
        text, self._held = self._held + text, ""
        if self._phase == "unknown":
            start = text.lstrip()
            if start.startswith(THINK):
                self._phase, self._trim, text = "thinking", True, start.removeprefix(THINK)
            elif THINK.startswith(start) and not last:
                self._held = text
                return "", ""
            else:
                self._phase = "answer"
        if self._phase == "answer":
            return "", self._trimmed(text)

        reasoning, closed, answer = self._trimmed(text).partition(END_THINK)
        if closed:
            self._phase, self._trim = "answer", True
            return reasoning, self._trimmed(answer)
        safe = len(reasoning) if last else _safe(reasoning, END_THINK)
        self._held = reasoning[safe:]
        return reasoning[:safe], ""

    def _trimmed(self, text: str) -> str:
        if self._trim:
            text = text.lstrip()
            self._trim = not text
        return text


def opens_reasoning(prompt: str) -> bool:
    return prompt.rstrip().endswith(THINK)


def has_foreign_reasoning(template: str) -> bool:
    """Whether a chat template marks reasoning in a way that only its engine can parse."""
    marks = ("<|channel", "<|message|>", "[THINK]", "<|START_THINKING|>", "<seed:think>")
    return any(mark in template for mark in marks)


def _safe(text: str, mark: str) -> int:
    """Where the longest tail of `text` that could grow into `mark` begins."""
    at = text.find(mark[0], max(0, len(text) - len(mark) + 1))
    while at >= 0 and not mark.startswith(text[at:]):
        at = text.find(mark[0], at + 1)
    return len(text) if at < 0 else at
