"""What the checks share: reading events, and comparing what they leave with what is stored."""

import json
from collections.abc import Iterator, Mapping, Sequence
from typing import Any


def documents_of(events: Sequence[Any], action: str) -> list[Any]:
    return [json.loads(each.document) for each in events if each.action == action]


def compare_with_history(
    what: str, recorded: Mapping[str, object], stored: Mapping[str, object]
) -> Iterator[str]:
    """Compare stored things with those that the events leave, both by name."""
    for name in sorted(recorded.keys() | stored.keys()):
        subject = f"{what} {name!r}" if name else f"{what} all its offers"
        if name not in stored:
            yield f"{subject} is missing"
        elif name not in recorded:
            yield f"{subject} is not in the history"
        elif stored[name] != recorded[name]:
            yield f"{subject} has been changed"
