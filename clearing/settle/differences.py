"""What changed between two statements or two settlements of the same auction."""

from collections import Counter
from collections.abc import Iterable, Iterator
from decimal import Decimal

from clearing.documents.statements import (
    ChangedLine,
    ProviderDifference,
    ProviderTotal,
    StatementLine,
)
from clearing.settle.statements import NOTHING


def paired_lines(
    earlier: Iterable[StatementLine], later: Iterable[StatementLine]
) -> Iterator[ChangedLine]:
    """Each later line beside its earlier figures, and then the lines that are gone."""
    unmatched = _by_subject(earlier)
    for subject, line in _by_subject(later).items():
        yield _paired(unmatched.pop(subject, None), line)
    for line in unmatched.values():
        gone = {"volume": 0.0 if line.period else None, "price": None, "amount": NOTHING}
        yield _paired(line, line.model_copy(update=gone))


def changed_lines(
    earlier: Iterable[StatementLine], later: Iterable[StatementLine]
) -> list[ChangedLine]:
    return [
        line
        for line in paired_lines(earlier, later)
        if line.difference or (line.volume, line.price) != (line.earlier_volume, line.earlier_price)
    ]


def changed_totals(
    earlier: Iterable[ProviderTotal], later: Iterable[ProviderTotal]
) -> list[ProviderDifference]:
    before, after = ({each.provider: each.total for each in side} for side in (earlier, later))
    return [
        ProviderDifference(provider=name, earlier_total=old, total=new, difference=new - old)
        for name in sorted(before.keys() | after.keys())
        if (old := before.get(name, NOTHING)) != (new := after.get(name, NOTHING))
    ]


def _by_subject(lines: Iterable[StatementLine]) -> dict[object, StatementLine]:
    """A unit may list two responses that are alike, so those are told apart by their order."""
    seen: Counter[object] = Counter()
    by_subject: dict[object, StatementLine] = {}
    for line in lines:
        good = line.kind, line.product, line.delay_s, line.delivery_time_s
        subject = line.offer, line.period, good
        by_subject[subject, seen[subject]] = line
        seen[subject] += 1
    return by_subject


def _paired(earlier: StatementLine | None, later: StatementLine) -> ChangedLine:
    earlier_amount: Decimal = earlier.amount if earlier else NOTHING
    return ChangedLine(
        **dict(later),
        earlier_volume=earlier.volume if earlier else None,
        earlier_price=earlier.price if earlier else None,
        earlier_amount=earlier_amount,
        difference=later.amount - earlier_amount,
    )
