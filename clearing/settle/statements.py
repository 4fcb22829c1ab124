"""Statements from a result, rounded to whole cents."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from decimal import Decimal
from fractions import Fraction
from math import floor

from clearing.documents.fields import exact
from clearing.documents.result import Award, MakeWhole
from clearing.documents.statements import ProviderTotal, Settlement, Statement, StatementLine

NOTHING = Decimal("0.00")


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
    return statement_of(provider, lines)


def statement_of(provider: str, lines: list[StatementLine]) -> Statement:
    """With the sums of lines that are already in whole cents."""
    total = sum((line.amount for line in lines), NOTHING)
    owed = sum((line.amount for line in lines if line.kind == "make_whole"), NOTHING)
    return Statement(
        provider=provider, payments=total - owed, make_whole=owed, total=total, lines=lines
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
    return settlement_of(statements(awards, make_whole))


def settlement_of(totals: Iterable[ProviderTotal]) -> Settlement:
    """From totals that are already in whole cents. A provider may have several."""
    payments: dict[str, Decimal] = defaultdict(lambda: NOTHING)
    owed = payments.copy()
    for each in totals:
        payments[each.provider] += each.payments
        owed[each.provider] += each.make_whole
    providers = [
        ProviderTotal(provider=name, payments=paid, make_whole=owed[name], total=paid + owed[name])
        for name, paid in sorted(payments.items())
    ]
    return Settlement(
        payments=sum(payments.values(), NOTHING),
        make_whole=sum(owed.values(), NOTHING),
        total=sum((each.total for each in providers), NOTHING),
        providers=providers,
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
        start=row.start,
        end=row.end,
        zone=row.zone,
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
