"""The error that replay's commands show without a traceback."""


class ReplayError(ValueError):
    """The trace or the options can't be used. The message names the place, the cause and the remedy."""


def quote(text: str) -> str:
    """Someone else's text, short and harmless enough for an error message."""
    return repr(text if len(text) <= 60 else text[:57] + "...")
