"""A bound on the size of any document that a caller sends."""

from freqclear.files.validation import Location, path_of
from freqclear.problems import Problem

MOST_VALUES = 200_000


def require_small(document: object, most: int = MOST_VALUES, location: Location = ()) -> None:
    """Validation spends memory on each bad value, so their number is bounded first."""
    count, pending = 0, [document]
    while pending:
        node = pending.pop()
        if isinstance(node, dict | list):
            if (count := count + len(node)) > most:
                message = f"is over the limit of {most:,} values"
                raise Problem.at(path_of(location) or "body", message, "over-limit")
            pending += node.values() if isinstance(node, dict) else node
