"""Times as people and programs spell them. Errors are as in `numbers.py`."""

import re
from datetime import UTC, datetime, timedelta
from functools import cached_property, lru_cache

from dateutil import parser

from dispatcher.traces.numbers import Column, Numbers, is_numeric

MICROSECONDS = {"d": 86400e6, "h": 3600e6, "min": 60e6, "s": 1e6, "ms": 1e3, "us": 1.0, "ns": 1e-3}

_SPELLED_UNITS = MICROSECONDS | {"m": 60e6, "\u00b5s": 1.0, "\u03bcs": 1.0}
_WITH_UNIT = re.compile(r"([\d\s.,'e+-]+?) ?(ns|us|[\u00b5\u03bc]s|ms|s|min|m|h) ?")
_WITH_UNITS = re.compile(f"(?:{_WITH_UNIT.pattern})++")
_SPAN = re.compile(r"(?:(\d{1,9})(?: days?,? |-))?(\d{1,9}):([0-5]\d):([0-5]\d(?:[.,]\d+)?)")
_CLOCK = re.compile(r":?(?<!\d)(\d\d?):([0-5]\d)(?::((?:[0-5]\d|60)(?:[.,]\d+)?))?(?![\d:.,])")
_YEAR_LAST = re.compile(r"(?<![\d/.-])(\d\d?)[/.-] ?(\d\d?)[/.-] ?\d{2,4}\b")
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_EPOCH_WITHOUT_ZONE = datetime(1970, 1, 1)
_OTHER_DAY = datetime(1972, 3, 3, tzinfo=UTC)
_MICROSECOND = timedelta(microseconds=1)
_NOT_A_TIME = "is not a time. Write it as 2024-05-31 14:30:00.250, or as a number"


def duration_seconds(text: str, unit: str, numbers: Numbers) -> float:
    """A number in this unit, or a length such as 250ms, Go's 1m2.5s, 0:00:05 or Slurm's 1-02:00:05."""
    if is_numeric(text):
        return numbers(text) * (MICROSECONDS[unit] / 1e6)
    if ":" in text:
        if not (span := _SPAN.fullmatch(text)):
            raise ValueError("is not a duration. Write it as H:MM:SS, or as a number")
        days, hours, minutes, seconds = span.groups("0")
        return ((int(days) * 24 + int(hours)) * 60 + int(minutes)) * 60 + float(seconds.replace(",", "."))
    if not _WITH_UNITS.fullmatch(text):
        raise ValueError("is not a number")
    return sum(numbers(number) * (_SPELLED_UNITS[each] / 1e6) for number, each in _WITH_UNIT.findall(text))


def unix_unit(value: float) -> str:
    """Unix times since 1973 have a different number of digits in each unit."""
    return "ns" if value > 1e17 else "us" if value > 1e14 else "ms" if value > 1e11 else "s"


class Times:
    """Reads one column's times as microseconds: since 1970 for dates, since any origin for numbers."""

    def __init__(self, column: Column, numbers: Numbers, *, date_order: str | None) -> None:
        self._column = column
        self._numbers = numbers
        self._stated = date_order
        self.kind: str | None = None  # "date" or "number", once a value was read
        self.last_number = 0.0
        # A busy log has many rows in each second, and more in each hour.
        self._date = lru_cache(maxsize=64)(self._new_date)
        self._hour = lru_cache(maxsize=2**14)(self._parse)

    def __call__(self, text: str, unit: str | None) -> int:
        kind = "date" if ":" in text or not is_numeric(text) else "number"
        time = self._date(text) if kind == "date" else self._number(text, unit)
        if self.kind not in (None, kind):
            raise ValueError(f"is a {kind}, but the rows above hold {self.kind}s")
        self.kind = kind
        return time

    def _number(self, text: str, unit: str | None) -> int:
        value = self._numbers(text)
        if value > 1e8 and "+" in text and re.fullmatch(r"\d[.,]\d{1,5}[eE]\+\d+", text):
            raise ValueError("was rounded by a spreadsheet. Use the file as it was first written")
        self.last_number = value
        unit = unit or unix_unit(value)
        if value * MICROSECONDS[unit] > 1e18:
            raise ValueError(f"is too large for a time in {unit}. Give --time-unit")
        return round(value * MICROSECONDS[unit])

    def _new_date(self, text: str) -> int:
        try:
            moment = datetime.fromisoformat(text)
        except ValueError:
            return self._spelled(text)
        return (moment - (_EPOCH if moment.tzinfo else _EPOCH_WITHOUT_ZONE)) // _MICROSECOND

    def _spelled(self, text: str) -> int:
        if clock := _CLOCK.search(text):
            # dateutil is too slow for millions of rows, so it is asked only once for each hour.
            hours, minutes, seconds = clock.groups("0")
            start = self._hour(f"{text[: clock.start()]} {hours}:00{text[clock.end() :]}")
            return start + round((int(minutes) * 60 + float(seconds.replace(",", "."))) * 1e6)
        if re.fullmatch(r"\d\d:\d\d[.,]\d", text):
            raise ValueError("lost its date and hour in a spreadsheet. Use the file as it was first written")
        if ":" in text or not re.search(r"\d", text):
            raise ValueError(_NOT_A_TIME)
        return self._hour(f"{text} 0:00")

    def _parse(self, text: str) -> int:
        # dateutil takes "UTC+2" to be west of Greenwich. In lower case, it refuses the names of other zones.
        text = re.sub(r"utc|gmt|(?<![a-z])z\b|_", " ", text.casefold())
        year_last = _YEAR_LAST.search(text)
        day_first = bool(year_last) and self._order == "dmy"
        try:
            moment, other = (
                parser.parse(text, dayfirst=day_first, default=day) for day in (_EPOCH, _OTHER_DAY)
            )
            time = (moment - _EPOCH) // _MICROSECOND
        except (ValueError, ArithmeticError) as error:
            impossible = re.match("day |month ", str(error))
            raise ValueError("is not a day of the calendar" if impossible else _NOT_A_TIME) from None
        # It also fills in what a date lacks, and swaps a day and a month that don't fit. Those are guesses.
        given = moment.year == other.year, moment.month == other.month, moment.day == other.day
        if moment.minute or not (all(given) or re.match(r"\s*\d\d?:00\s*([ap]\.?m\.?)?[\s\d:+-]*$", text)):
            raise ValueError(_NOT_A_TIME)
        if year_last and moment.month != int(year_last[2 if day_first else 1]):
            raise ValueError("is not a day of the calendar")
        return time

    @cached_property
    def _order(self) -> str:
        if self._stated:
            return self._stated
        for text in self._column():
            if (match := _YEAR_LAST.search(text)) and max(int(match[1]), int(match[2])) > 12:
                return "dmy" if int(match[1]) > 12 else "mdy"
        raise ValueError("may be day/month or month/day. Give --date-order dmy or --date-order mdy")
