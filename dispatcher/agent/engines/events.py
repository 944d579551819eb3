"""Splits a stream into server-sent events, or JSON lines, without reading their JSON."""


class Splitter:
    """Each event comes out as the engine wrote it, less comments and the blank line that ends it."""

    def __init__(self) -> None:
        self._rest = [b""]

    @property
    def is_between_events(self) -> bool:
        return self._rest == [b""]

    def feed(self, data: bytes) -> list[bytes]:
        if not (b"\n" in data or b"\r" in data or self._rest[-1].endswith(b"\r")):
            self._rest.append(data)  # a long line is joined and searched only once
            return []
        text, held = b"".join((*self._rest, data)), b""
        if b"\r" in text:
            if text.endswith(b"\r"):  # its line feed may come next
                text, held = text[:-1], b"\r"
            text = text.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        *blocks, rest = text.split(b"\n" if text.lstrip().startswith(b"{") else b"\n\n")
        self._rest = [rest + held]
        return [event for block in blocks if (event := _without_comments(block))]

    def end(self) -> list[bytes]:
        """The last event, if no line break followed it. It may have been cut short."""
        return self.feed(b"\n\n")


def data_of(event: bytes) -> bytes:
    if b"\n" not in event:
        return event.removeprefix(b"data:").strip() if event.startswith((b"data:", b"{")) else b""
    return b"\n".join(line[5:] for line in event.split(b"\n") if line.startswith(b"data:")).strip()


def _without_comments(block: bytes) -> bytes:
    block = block.removeprefix(b"\xef\xbb\xbf").strip()
    if block.startswith(b":") or b"\n:" in block:
        return b"\n".join(line for line in block.split(b"\n") if not line.startswith(b":"))
    return block
