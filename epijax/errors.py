"""The errors that epijax raises. Each says what is wrong, where, and how to fix it."""

import difflib
from collections.abc import Iterable


class EpijaxError(Exception):
    """Bad input: a model, a data file or an option that cannot be used as given."""


class FitError(EpijaxError):
    """The input was sound, but no fit was found."""


def suggest(name: str, known: Iterable[str], *, most: int = 12) -> str:
    """A sentence that offers the nearest known name, or else lists the known ones.

    >>> suggest("Cases", ["cases", "deaths"])
    "Did you mean 'cases'?"
    """
    by_folded = {str(option).casefold(): str(option) for option in known}
    if nearest := difflib.get_close_matches(str(name).casefold(), by_folded, n=1):
        return f"Did you mean {by_folded[nearest[0]]!r}?"
    if not by_folded:
        return "There are none to choose from."
    options = list(by_folded.values())
    return f"Choose from: {', '.join(options[:most])}{', ...' if len(options) > most else ''}."
