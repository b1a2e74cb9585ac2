"""From text to dates. The order of day and month is decided from a whole column, or asked for."""

import calendar
import datetime as dt
import re
from collections.abc import Callable, Sequence

from epijax.data.table import quote
from epijax.errors import EpijaxError

_NAMES = "january february march april may june july august september october november december"
_MONTHS = {name[:size]: i for i, name in enumerate(_NAMES.split(), 1) for size in range(3, 10)}
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? +")
_CLOCK = re.compile(
    r"(?:t|,? +)(\d{1,2}):(\d\d)(?::(\d\d)(?:[.,]\d+)?)? ?([ap]m)? ?(?:(z|utc|gmt)|(?:utc|gmt)?([-+])(\d\d):?(\d\d)?)?$"
)
_WEEK = re.compile(r"(\d{4})[-_ /]?(?:w|wk|ew|kw|week) ?(\d{1,2})(?:-([1-7]))?")
_BARE_WEEK = re.compile(r"(\d{4})[-_ /]?(\d{1,2})()")
_NUMERIC = re.compile(r"(\d{1,4})(?:[-/.年] ?| )(\d{1,2})(?:[-/.月] ?| )(\d{1,4})[.日]?")
_FORMATS = {"dmy": "%d{0}%m{0}{1}", "mdy": "%m{0}%d{0}{1}", "ymd": "{1}{0}%m{0}%d"}

Readings = dict[str, dt.datetime]
"""The dates that one text can mean, by the order of its parts; the key 'any' if the order is plain."""


def week_ending(year: int, week: int, system: str) -> dt.datetime:
    """The last day of an ISO week (a Sunday) or an MMWR week (a Saturday). ValueError if there is no such week.

    >>> week_ending(2020, 53, "iso").date(), week_ending(2020, 53, "mmwr").date()
    (datetime.date(2021, 1, 3), datetime.date(2021, 1, 2))
    """
    fourth = dt.datetime(year, 1, 4)  # Both systems put 4 January in week 1.
    last_weekday = calendar.SUNDAY if system == "iso" else calendar.SATURDAY
    end = fourth + dt.timedelta((last_weekday - fourth.weekday()) % 7 + 7 * (week - 1))
    if week < 1 or (end - dt.timedelta(3)).year != year:
        raise ValueError(f"{year} has no {system.upper()} week {week}")
    return end


def readings(text: str, weeks: str | None = None) -> Readings:
    """Every date that a text can mean; none if it is no date."""
    text = _WEEKDAY.sub("", text.lower())
    try:
        if clock := _CLOCK.search(text):
            time = _time_of_day(clock)
            return {order: dt.datetime.combine(day, time) for order, day in _days(text[: clock.start()], weeks).items()}
        return _days(text, weeks)
    except (ValueError, OverflowError):
        return {}


def _time_of_day(clock: re.Match[str]) -> dt.time:
    hour, minute, second, half, utc, sign, zone_hours, zone_minutes = clock.groups()
    offset = dt.timedelta(hours=int(zone_hours or 0), minutes=int(zone_minutes or 0))
    zone = dt.timezone(-offset if sign == "-" else offset) if sign or utc else None
    hours = int(hour) % 12 + 12 * (half == "pm") if half else int(hour)
    return dt.time(hours, int(minute), int(second or 0), tzinfo=zone)


def _days(text: str, weeks: str | None) -> Readings:
    if week := _WEEK.fullmatch(text) or (weeks and _BARE_WEEK.fullmatch(text)):
        return {"any": week_ending(int(week[1]), int(week[2]), weeks or "iso") - dt.timedelta(7 - int(week[3] or 7))}
    if parts := _NUMERIC.fullmatch(text) or re.fullmatch(r"(1[5-9]\d\d|2[01]\d\d)(\d\d)(\d\d)", text):
        a, b, c = parts.groups()
        if len(a) == 4:
            return _valid({"any": (a, b, c)})
        return _valid({"dmy": (c, b, a), "mdy": (c, a, b), "ymd": (a, b, c)})
    if month := re.fullmatch(r"(\d{4})[-/m](\d\d?)", text):
        return _month_end(month[1], int(month[2]))
    words = re.findall(r"\d+|[^\W\d]+", re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", text))
    named = [_MONTHS[word] for word in words if word in _MONTHS]
    figures = [word for word in words if word.isdecimal()]
    if len(named) != 1 or len(figures) != len(words) - 1:
        return {}
    if len(figures) == 2:
        day, year = reversed(figures) if len(figures[0]) == 4 else figures
        return _valid({"any": (year, str(named[0]), day)})
    return _month_end(figures[0], named[0]) if len(figures) == 1 and len(figures[0]) == 4 else {}


def _month_end(year: str, month: int) -> Readings:
    return {"any": dt.datetime(int(year), month, calendar.monthrange(int(year), month)[1])}


def _valid(candidates: dict[str, tuple[str, str, str]]) -> Readings:
    found = {}
    for order, (year, month, day) in candidates.items():
        century = 0 if len(year) == 4 else 1900 if int(year) >= 69 else 2000  # As in POSIX strptime.
        try:
            if len(year) in (2, 4) and len(day) <= 2:
                found[order] = dt.datetime(century + int(year), int(month), int(day))
        except ValueError:
            continue
    return found


def to_dates(
    written: Sequence[str], place: Callable[[int], str], *, date_format: str | None, weeks: str | None
) -> list[dt.datetime]:
    if date_format:
        return [_by_format(text, date_format, place, i) for i, text in enumerate(written)]
    options = [readings(text, weeks) for text in written]
    orders = list(_FORMATS)
    for i, (text, found) in enumerate(zip(written, options, strict=True)):
        if not found:
            raise EpijaxError(f"{place(i)}: {_why_not(text, weeks)}")
        if "any" not in found and not (orders := [order for order in orders if order in found]):
            raise EpijaxError(
                f"{place(i)}: {text!r} has day and month in another order than the dates before it. "
                "Write them all one way."
            )
    columns = {order: [found.get("any") or found[order] for found in options] for order in orders}
    # Most dates like 11/03/20 can be read year first too. That counts only if it brings them closer together.
    if "ymd" in columns and any(_span(columns[order]) <= _span(columns["ymd"]) for order in orders[:-1]):
        del columns["ymd"]
    first, *others = columns.values()
    for i, date in enumerate(first):
        if any(other[i] != date for other in others):
            choices = [f"{_format_of(written[i], order)!r} ({columns[order][i].date()})" for order in columns]
            raise EpijaxError(
                f"{place(i)}: {written[i]!r} can be read in more than one way, and no other date settles it. "
                f"Set date_format to {' or '.join(choices)}."
            )
    return first


def sole_format(written: Sequence[str]) -> str | None:
    """The format of dates such as 01/02/2020, if they share one and it is the only one that fits them all."""
    found = {text: options for text in written if (options := readings(text))}
    orders = [order for order in ("dmy", "mdy") if found and all(order in options for options in found.values())]
    formats = {_format_of(text, order) for text in found for order in orders}
    return formats.pop() if len(formats) == 1 and not all("ymd" in options for options in found.values()) else None


def _span(dates: list[dt.datetime]) -> int:
    days = [date.toordinal() for date in dates]
    return max(days) - min(days)


def _format_of(text: str, order: str) -> str:
    parts = _NUMERIC.search(text)
    if parts is None:
        return _FORMATS[order].format("/", "%Y")
    return _FORMATS[order].format(text[parts.end(1) : parts.start(2)], "%Y" if len(parts[3]) == 4 else "%y")


def _why_not(text: str, weeks: str | None) -> str:
    if week := _WEEK.fullmatch(text.lower()) or (weeks and _BARE_WEEK.fullmatch(text)):
        system = (weeks or "iso").upper()
        return f"{week[1]} has no {system} week {int(week[2])}. Check the row, and `weeks` ('iso' or 'mmwr')."
    return f"{quote(text)} is not a date. Correct it, or describe the spelling, as in date_format = '%d/%m/%Y'."


def _by_format(text: str, date_format: str, place: Callable[[int], str], i: int) -> dt.datetime:
    try:
        if date_format == "excel":
            return dt.datetime(1899, 12, 30) + dt.timedelta(seconds=round(float(text) * 86400))
        if date_format == "unix":
            return dt.datetime(1970, 1, 1) + dt.timedelta(seconds=float(text) / (1000 if len(text) > 11 else 1))
        return dt.datetime.strptime(text, date_format)
    except (ValueError, OverflowError, re.error):
        pass
    if clock := _CLOCK.search(text.lower()):  # The format need only describe the day.
        day = _by_format(text[: clock.start()], date_format, place, i)
        return dt.datetime.combine(day, _time_of_day(clock)) if readings("2000-01-01" + clock[0]) else day
    if re.fullmatch(r"\d{4}-\d\d-\d\d", text) and "%Y-%d" not in date_format and (found := readings(text)):
        return found["any"]  # A real date cell among cells of text.
    raise EpijaxError(f"{place(i)}: {quote(text)} does not fit date_format = {date_format!r}. Correct one of them.")
