"""What a user must be told about a file that was read: a code page, or a period with no row."""

import logging
from collections.abc import Callable, Sequence
from itertools import groupby
from typing import Annotated

from pydantic import Field

Notify = Callable[[str], None]
"""Takes one sentence. A reader calls it only for a file that it accepts."""

Notices = Annotated[
    list[str],
    Field(
        default_factory=list,
        exclude_if=lambda notices: not notices,
        description="Only in the reply to a change: what to check, such as a file's encoding.",
    ),
]

_MOST_LISTED = 20


def log_notice(notice: str) -> None:
    """For a caller that does not collect notices. Without a handler, it goes to standard error."""
    logging.getLogger(__name__).warning("%s", notice)


def ignore_notice(notice: str) -> None:
    """For a caller that has nobody to tell."""


def listed(items: Sequence[str]) -> str:
    """The first few, so that a sentence stays short however large the file is."""
    more = len(items) - _MOST_LISTED
    return ", ".join(items[:_MOST_LISTED]) + (f" and {more:,} more" if more > 0 else "")


def listed_runs(numbers: Sequence[int], name: Callable[[int], str] = str) -> str:
    """Ascending numbers by name. A run too long to list is given by its ends, as in `3 to 90`."""
    if len(numbers) <= _MOST_LISTED:
        return listed([name(number) for number in numbers])
    runs = (
        [number for _, number in run]
        for _, run in groupby(enumerate(numbers), key=lambda pair: pair[1] - pair[0])
    )
    return listed([name(r[0]) + (f" to {name(r[-1])}" if len(r) > 1 else "") for r in runs])
