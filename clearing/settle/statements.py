"""Statements from a result, rounded to whole cents."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from decimal import Decimal
from fractions import Fraction
from math import floor

from clearing.documents.fields import exact
from clearing.documents.result import Award, MakeWhole
from clearing.documents.statements import ProviderTotal, Settlement, Statement, StatementLine


def statement(provider: str, awards: Iterable[Award], make_whole: Iterable[MakeWhole]) -> Statement:
    """One provider's statement. Other providers' rows are ignored, and change nothing in it."""
    won = [row for row in awards if row.provider == provider and row.volume != 0]
    owed = [row for row in make_whole if row.provider == provider]
    cents = _apportion_cents([row.payment for row in won] + [row.amount for row in owed])
    paid_cents, owed_cents = cents[: len(won)], cents[len(won) :]
    alike = Counter((row.offer, row.period, row.kind) for row in won)
    lines = [
        _line(row, amount, with_times=alike[row.offer, row.period, row.kind] > 1)
        for row, amount in zip(won, paid_cents, strict=True)
    ] + [
        StatementLine(offer=row.offer, kind="make_whole", amount=_money(amount))
        for row, amount in zip(owed, owed_cents, strict=True)
    ]
    return Statement(
        provider=provider,
        payments=_money(sum(paid_cents)),
        make_whole=_money(sum(owed_cents)),
        total=_money(sum(cents)),
        lines=lines,
    )


def statements(awards: Iterable[Award], make_whole: Iterable[MakeWhole]) -> list[Statement]:
    """The statement of every provider that has a row, by name."""
    rows: dict[str, tuple[list[Award], list[MakeWhole]]] = defaultdict(lambda: ([], []))
    for award in awards:
        rows[award.provider][0].append(award)
    for owed in make_whole:
        rows[owed.provider][1].append(owed)
    return [statement(provider, *rows[provider]) for provider in sorted(rows)]


def settlement(awards: Iterable[Award], make_whole: Iterable[MakeWhole]) -> Settlement:
    """The operator's total, which is the sum of the providers' statements."""
    totals = [
        ProviderTotal(**each.model_dump(exclude={"lines"}))
        for each in statements(awards, make_whole)
    ]
    return Settlement(
        payments=sum((each.payments for each in totals), _money(0)),
        make_whole=sum((each.make_whole for each in totals), _money(0)),
        total=sum((each.total for each in totals), _money(0)),
        providers=totals,
    )


def _line(row: Award, cents: int, *, with_times: bool) -> StatementLine:
    return StatementLine(
        offer=row.offer,
        kind=row.kind,
        period=row.period,
        volume=row.volume,
        price=row.price,
        amount=_money(cents),
        product=row.product,
        delay_s=row.delay_s if with_times else None,
        delivery_time_s=row.delivery_time_s if with_times else None,
    )


def _apportion_cents(amounts: Sequence[float]) -> list[int]:
    """Round the total once, and give its odd cents to the largest remainders.

    Rounding each line alone could leave a provider with many lines short of its offered cost.
    """
    precise = [100 * exact(amount) for amount in amounts]
    cents = [floor(amount) for amount in precise]
    spare = floor(sum(precise) + Fraction(1, 2)) - sum(cents)
    for index in sorted(range(len(cents)), key=lambda i: cents[i] - precise[i])[:spare]:
        cents[index] += 1
    return cents


def _money(cents: int) -> Decimal:
    return Decimal(f"{cents}e-2")
