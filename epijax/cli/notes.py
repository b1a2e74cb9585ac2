"""Notes for the user, which go to standard error so that they stay out of the results."""

import sys


def note(*texts: str) -> None:
    for text in texts:
        print(f"note: {text}", file=sys.stderr)
