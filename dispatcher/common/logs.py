"""Structured logs on stderr: `log.info("stable_event_name", extra={"job": ...})`."""

import json
import logging
import math
import os
import queue
from datetime import UTC, datetime
from logging.handlers import QueueHandler, QueueListener
from typing import Any, Protocol

from dispatcher.common.printable import printable

_STDERR = 2
_OUR_LOGGERS = ("dispatcher", "policies")
_NOT_EXTRA = frozenset(vars(logging.makeLogRecord({}))) | {"message", "asctime"}
_MAX_QUEUED_LINES = 10_000
_MAX_VALUE_CHARS = 4000
_FLUSH_SECONDS = 2.0


class Settings(Protocol):
    """What is needed of the config's `log` section."""

    @property
    def level(self) -> str: ...

    @property
    def format(self) -> str: ...


def configure(settings: Settings) -> None:
    """Send all logging to stderr. Call it again to change the level or format."""
    root = logging.getLogger()
    handler = next((handler for handler in root.handlers if isinstance(handler, _Backlog)), None)
    handler = handler or _Backlog()
    as_text = settings.format == "text" or (settings.format == "auto" and os.isatty(_STDERR))
    handler.setFormatter(_TextFormatter() if as_text else _JsonFormatter())
    root.addHandler(handler)
    level = logging.getLevelNamesMapping()[settings.level.upper()]
    # Libraries' chatter may quote requests and messages, so it stays off even when ours is at debug.
    root.setLevel(max(level, logging.WARNING))
    for name in _OUR_LOGGERS:
        logging.getLogger(name).setLevel(level)
    logging.captureWarnings(True)


def _extra(record: logging.LogRecord) -> dict[str, Any]:
    return {key: _plain(value) for key, value in vars(record).items() if key not in _NOT_EXTRA}


def _plain(value: Any) -> Any:
    """A value that strict JSON can hold."""
    if value is None or isinstance(value, int) or (isinstance(value, float) and math.isfinite(value)):
        return value
    if isinstance(value, dict):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | set | frozenset):
        return [_plain(item) for item in value]
    text = str(value)
    return text if len(text) <= _MAX_VALUE_CHARS else f"{text[:_MAX_VALUE_CHARS]}..."


class _JsonFormatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        moment = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        line = {
            "time": moment.replace("+00:00", "Z"),
            "level": record.levelname.lower(),
            "event": _plain(record.getMessage()),
            "logger": record.name,
        }
        for key, value in _extra(record).items():
            line[f"{key}_" if key in line else key] = value
        if record.exc_info:
            line["exception"] = self.formatException(record.exc_info)
        return json.dumps(line)


class _TextFormatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        moment = datetime.fromtimestamp(record.created).isoformat(" ", "milliseconds")
        pairs = "".join(f" {key}={self._value(value)}" for key, value in _extra(record).items())
        lines = [f"{moment} {record.levelname.lower():<7} {_plain(record.getMessage())}{pairs}"]
        if record.exc_info:
            lines += [f"    {line}" for line in self.formatException(record.exc_info).split("\n")]
        return "\n".join(map(printable, lines))

    @staticmethod
    def _value(value: Any) -> str:
        if isinstance(value, str) and value and not any(char in value for char in ' "=\\'):
            return value
        return json.dumps(round(value, 6) if isinstance(value, float) else value, ensure_ascii=False)


class _Backlog(QueueHandler):
    """Formats lines and queues them for a thread, so that a stalled reader can't stall the event loop."""

    def __init__(self) -> None:
        self.lines: queue.Queue[logging.LogRecord] = queue.Queue(_MAX_QUEUED_LINES)
        super().__init__(self.lines)
        self.dropped = 0
        _Writer(self).start()

    def enqueue(self, record: logging.LogRecord) -> None:
        try:
            super().enqueue(record)
        except queue.Full:
            self.dropped += 1

    def flush(self) -> None:
        """`logging` calls this at exit, which a stalled reader must not hold up either."""
        with self.lines.all_tasks_done:
            self.lines.all_tasks_done.wait_for(lambda: not self.lines.unfinished_tasks, _FLUSH_SECONDS)


class _Writer(QueueListener):
    def __init__(self, backlog: _Backlog) -> None:
        super().__init__(backlog.lines)
        self._backlog = backlog
        self._unwritten = self._reported = 0

    def handle(self, record: logging.LogRecord) -> None:
        try:
            _write(record)
            lost = self._backlog.dropped + self._unwritten - self._reported
            if lost and self._backlog.lines.empty():
                notice = logging.LogRecord(__name__, logging.WARNING, "", 0, "log_lines_dropped", (), None)
                notice.lines = lost
                _write(self._backlog.prepare(notice))
                self._reported += lost
        except OSError:
            self._unwritten += 1  # stderr is closed or full, so this can only be said later.


def _write(record: logging.LogRecord) -> None:
    # Not through sys.stderr or a StreamHandler: a thread that is stuck holding their locks blocks the exit.
    os.write(_STDERR, f"{record.message}\n".encode(errors="backslashreplace"))
