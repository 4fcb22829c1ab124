"""An auction's credible losses by name, across its periods."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from difflib import get_close_matches
from typing import get_args

from clearing.documents.names import name_key
from clearing.documents.periods import Period
from clearing.documents.products import Direction


@dataclass
class Loss:
    name: str
    direction: Direction
    sizes_mw: list[float] = field(default_factory=list)
    """One for each period that has it."""
    periods_as_largest: int = 0


def losses_of(periods: Sequence[Period]) -> list[Loss]:
    losses: dict[tuple[str, Direction], Loss] = {}
    for direction in get_args(Direction):
        for period in periods:
            sizes_mw = period.losses_met_by(direction)
            largest_mw = max(sizes_mw.values(), default=0)
            for name, size_mw in sizes_mw.items():
                loss = losses.setdefault((name, direction), Loss(name, direction))
                loss.sizes_mw.append(size_mw)
                loss.periods_as_largest += size_mw == largest_mw > 0
    return list(losses.values())


def warnings_of_new(before: Sequence[Period], after: Sequence[Period]) -> Iterator[str]:
    """Losses are merged by name, so a misspelt one is a new loss, and may be the one to secure."""
    known = {loss.name for loss in losses_of(before)}
    keys = {name_key(name): name for name in sorted(known)}
    for loss in losses_of(after):
        if loss.name in known:
            continue
        words = f"no period had a loss named {loss.name!r}. It is {max(loss.sizes_mw):,.10g} MW"
        if count := loss.periods_as_largest:
            words += f", and so the largest in {count:,} period{'s' * (count > 1)}"
        if similar := get_close_matches(name_key(loss.name), keys, n=1):
            words += f". Did you mean {keys[similar[0]]!r}?"
        yield words
