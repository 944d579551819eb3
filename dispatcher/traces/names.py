"""The names in a trace, as a config can hold them."""

import hashlib
import re
import unicodedata

from pydantic import TypeAdapter, ValidationError

from dispatcher.common.printable import printable
from dispatcher.common.spreadsheet import unguard
from dispatcher.config.fields import Name
from dispatcher.traces.files.table import Row
from dispatcher.traces.trace import NONE

_UNDECODED = re.compile("[\udc80-\udcff]")
_NAME: TypeAdapter[str] = TypeAdapter(Name)


def config_name(text: str) -> str:
    """The text itself if a config can hold it as a name; otherwise a stand-in that is always the same."""
    text = unicodedata.normalize("NFC", text)
    try:
        return _NAME.validate_python(text)
    except ValidationError:
        digest = hashlib.sha256(text.encode(errors="backslashreplace")).hexdigest()[:12]
        return f"{printable(text).strip()[:100]}~{digest}"


class Names:
    """One column's names, each held once."""

    def __init__(self, role: str) -> None:
        self._role = role
        self._codes = {"": NONE}
        self.lines: dict[str, int] = {}  # where each first appears

    def code(self, row: Row) -> int:
        """The position of the row's name in `lines`."""
        text = row.cells.get(self._role, "")
        if row.layout.exported:
            text = unguard(text)
        if text not in self._codes:
            if _UNDECODED.search(text):
                raise row.error(
                    f"the {self._role}'s name is not Unicode text. Save the file as UTF-8, "
                    "or give --encoding (such as cp1252)"
                )
            name = config_name(text)
            self._codes[text] = self._codes.setdefault(name, len(self.lines))
            self.lines.setdefault(name, row.line)
        return self._codes[text]
