"""Settlement statements in whole cents, and what a correction changes in them."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from decimal import MAX_PREC, Decimal, localcontext
from math import floor
from operator import sub
from typing import TYPE_CHECKING, Literal

from pydantic import AwareDatetime, Field

from clearing.documents.fields import Document, ShortRepr
from clearing.documents.products import GoodKind
from clearing.documents.result import Award, AwardList, MakeWhole

if TYPE_CHECKING:
    from pandas import DataFrame


ZERO_MONEY = Decimal("0.00")

PaymentKind = GoodKind | Literal["make_whole"]
AssessmentState = Literal["not assessed", "pending", "provisional", "final"]
RowsByProvider = dict[str, tuple[list[Award], list[MakeWhole]]]


class StatementLine(Document):
    """A winning award, a make-whole amount, or what an outage or a failure takes off either."""

    offer: str
    """The offer's id."""
    kind: PaymentKind | Literal["outage", "deduction"]
    """The product, a make-whole amount, or what is taken off one. Those two are never positive."""
    period: str | None = None
    """The period's id."""
    volume: float | None = None
    """MW, or MW.s for inertia. For an outage, the change in the award."""
    price: float | None = None
    """The clearing price, per unit and hour."""
    amount: Decimal
    """Within a cent of the exact amount."""
    product: str | None = None
    """For response, the product that the offer names."""
    delay_s: float | None = None
    """Where a unit won several responses in the period, this one's delay."""
    delivery_time_s: float | None = None
    """Where a unit won several responses in the period, this one's delivery time."""
    start: AwareDatetime | None = None
    """When its period starts. In the service, make-whole goes with the auction's last period."""
    end: AwareDatetime | None = None
    """When that period ends."""
    zone: str | None = None
    """The offer's zone."""
    auction: str | None = None
    """In the service, the auction's id."""
    adjusts: PaymentKind | None = None
    """For an outage or a deduction, the `kind` of the line that it lowers."""
    factor: float | None = None
    """For a deduction, the share of the payment that delivery earned."""
    assessment: AssessmentState | None = None
    """Where delivery is assessed, how far that has got for this line."""

    @property
    def paid_for(self) -> str:
        """The kind of payment that it is, or that it lowers."""
        return self.adjusts or self.kind


class ChangedLine(StatementLine):
    """A line that a correction changed. One that it took away now has an amount of 0."""

    earlier_volume: float | None
    """The volume before the correction. `null` if there was no such line."""
    earlier_price: float | None
    """The price before the correction. `null` if there was no such line."""
    earlier_amount: Decimal
    """The amount before the correction."""
    difference: Decimal
    """The amount less the earlier amount."""


class Difference(Document):
    """A total before and after a correction."""

    earlier_total: Decimal
    """The total before the correction."""
    total: Decimal
    """The total after it."""
    difference: Decimal
    """The total less the earlier total. Where it is negative, less is paid."""


class ProviderDifference(Difference):
    """How a correction changed one provider's total."""

    provider: str
    """Whose total changed."""


class Adjustment(Difference):
    """What one correction did to a statement or a settlement."""

    auction: str
    """The auction's id."""
    clearing: str
    """The clearing that gave the corrected result."""
    replaces: str
    """The clearing that gave the earlier result. The same one, if the result did not change."""
    reason: str
    """The operator's reason."""
    corrected_at: AwareDatetime
    """When it was published."""
    subject: Literal["result", "frequency", "metering", "outage"] = "result"
    """What was corrected. All but the `result` are changes to a closed assessment."""
    lines: list[ChangedLine] = Field(default=[])
    """In a statement, the lines that changed."""
    providers: list[ProviderDifference] = Field(default=[])
    """In a settlement, the providers whose totals changed."""


class AuctionTotal(Document):
    """One auction's part of a statement or a settlement for a span of time."""

    auction: str
    """The auction's id."""
    name: str
    """Its label."""
    start: AwareDatetime
    """When its first period in the span starts."""
    end: AwareDatetime
    """When its last period in the span ends."""
    payments: Decimal
    """The payments for the awards in those periods."""
    make_whole: Decimal
    """All of the auction's make-whole, if its last period is in the span, and else 0."""
    total: Decimal
    """Their sum."""
    provisional: bool = False
    """Whether an assessment of delivery in those periods is still to be closed."""


class ProviderTotal(Document):
    """What one provider is paid in all."""

    provider: str
    """Who is paid."""
    payments: Decimal
    """The sum of its awards' lines, less their outages and deductions."""
    make_whole: Decimal
    """The sum of its make-whole lines, less their outages and deductions."""
    total: Decimal
    """Their sum. As cleared, that is the exact total of each auction, rounded once."""
    outages: Decimal = ZERO_MONEY
    """The sum of its `outage` lines, which the total includes."""
    deductions: Decimal = ZERO_MONEY
    """The sum of its `deduction` lines, which the total includes."""
    provisional: bool = False
    """Whether the total may still change, as an assessment of its delivery is not closed."""


class Statement(ShortRepr, ProviderTotal):
    """What one provider is paid, line by line, as `statement` returns it."""

    lines: list[StatementLine]
    """One line per winning award and make-whole amount, each before any that lower it."""
    currency: str = ""
    """In the service, the auctions' currency."""
    auctions: list[AuctionTotal] = Field(default=[])
    """For a span of time, each auction's part."""
    corrections: list[Adjustment] = Field(default=[])
    """What each correction changed, oldest first. The lines and the totals already include it."""

    def table(self) -> "DataFrame":
        """Return the statement's lines as a pandas data frame.

        Returns:
            A row for each line, indexed by the start of its period in UTC. The values of `amount`
            are exact `Decimal`s, and add up to `total`.

        Raises:
            ImportError: pandas is not installed. It comes with `freqclear[pandas]`.
        """
        from clearing.report.frames import to_frame
        from clearing.report.tables import statement_table

        return to_frame(statement_table(self))


class Settlement(Document):
    """What the operator pays to all providers, as `settlement` returns it."""

    payments: Decimal
    """The sum of the providers' payments."""
    make_whole: Decimal
    """The sum of the providers' make-whole amounts."""
    total: Decimal
    """The sum of the providers' totals."""
    outages: Decimal = ZERO_MONEY
    """The sum of the providers' outages, which the total includes."""
    deductions: Decimal = ZERO_MONEY
    """The sum of the providers' deductions, which the total includes."""
    provisional: bool = False
    """Whether any provider's total is provisional."""
    providers: list[ProviderTotal]
    """Each provider's totals, by name."""
    currency: str = ""
    """In the service, the auctions' currency."""
    auctions: list[AuctionTotal] = Field(default=[])
    """For a span of time, each auction's part."""
    corrections: list[Adjustment] = Field(default=[])
    """What each correction changed, oldest first. The totals already include it."""


def statement(provider: str, awards: Iterable[Award], make_whole: Iterable[MakeWhole]) -> Statement:
    """Draw up one provider's statement, in whole cents.

    The total is rounded once, and each line is within a cent of its exact amount. Other providers'
    rows are ignored, and change nothing in it.

    Args:
        provider: The provider's name.
        awards: A result's `awards`.
        make_whole: The same result's `make_whole`.

    Returns:
        A line for each winning award and make-whole amount, with the totals. A provider that won
        nothing has no lines.
    """
    won = AwardList.of(awards).winners(provider)
    owed = [row for row in make_whole if row.provider == provider]
    cents = apportion_cents([row.payment for row in won] + [row.amount for row in owed])
    paid_cents, owed_cents = cents[: len(won)], cents[len(won) :]
    alike = Counter((row.offer, row.period, row.kind) for row in won)
    lines = [
        _award_line(row, amount, with_times=alike[row.offer, row.period, row.kind] > 1)
        for row, amount in zip(won, paid_cents, strict=True)
    ] + [
        StatementLine(offer=row.offer, kind="make_whole", amount=_from_cents(amount))
        for row, amount in zip(owed, owed_cents, strict=True)
    ]
    return statement_from_lines(provider, lines)


def statement_from_lines(provider: str, lines: list[StatementLine]) -> Statement:
    """Total lines that are already in whole cents."""
    total = sum((line.amount for line in lines), ZERO_MONEY)
    owed = sum((line.amount for line in lines if line.paid_for == "make_whole"), ZERO_MONEY)
    return Statement(
        provider=provider,
        payments=total - owed,
        make_whole=owed,
        total=total,
        outages=sum((line.amount for line in lines if line.kind == "outage"), ZERO_MONEY),
        deductions=sum((line.amount for line in lines if line.kind == "deduction"), ZERO_MONEY),
        provisional=any(line.assessment in ("pending", "provisional") for line in lines),
        lines=lines,
    )


def group_by_provider(awards: Iterable[Award], make_whole: Iterable[MakeWhole]) -> RowsByProvider:
    """Return each provider's awards and make-whole amounts, in order of name."""
    rows: RowsByProvider = defaultdict(lambda: ([], []))
    for award in awards:
        rows[award.provider][0].append(award)
    for owed in make_whole:
        rows[owed.provider][1].append(owed)
    return dict(sorted(rows.items()))


def all_statements(awards: Iterable[Award], make_whole: Iterable[MakeWhole]) -> list[Statement]:
    """Return the statement of every provider that has a row, by name."""
    listed = AwardList.of(awards)
    rows = group_by_provider(listed.winners(), make_whole)
    providers = sorted({*listed.columns["provider"], *rows})
    return [statement(each, *rows.get(each, ((), ()))) for each in providers]


def settlement(awards: Iterable[Award], make_whole: Iterable[MakeWhole]) -> Settlement:
    """Total what the operator pays, in whole cents.

    Args:
        awards: A result's `awards`.
        make_whole: The same result's `make_whole`.

    Returns:
        The totals of each provider's `statement`, and their sums.
    """
    return settlement_from_totals(all_statements(awards, make_whole))


def settlement_from_totals(totals: Iterable[ProviderTotal]) -> Settlement:
    """Add up totals that are already in whole cents. A provider may have several."""
    by_provider = defaultdict(list)
    for each in totals:
        by_provider[each.provider].append(each)
    providers = [
        ProviderTotal(provider=name, **_add_totals(own))
        for name, own in sorted(by_provider.items())
    ]
    return Settlement(providers=providers, **_add_totals(providers))


def _add_totals(totals: Sequence[ProviderTotal]) -> dict[str, Decimal | bool]:
    amounts = "payments", "make_whole", "total", "outages", "deductions"
    sums = {name: sum((getattr(each, name) for each in totals), ZERO_MONEY) for name in amounts}
    return {**sums, "provisional": any(each.provisional for each in totals)}


def _award_line(row: Award, cents: int, *, with_times: bool) -> StatementLine:
    return StatementLine(
        offer=row.offer,
        kind=row.kind,
        period=row.period,
        volume=row.volume,
        price=row.price,
        amount=_from_cents(cents),
        product=row.product,
        start=row.start,
        end=row.end,
        zone=row.zone,
        delay_s=row.delay_s if with_times else None,
        delivery_time_s=row.delivery_time_s if with_times else None,
    )


def apportion_cents(amounts: Sequence[float]) -> list[int]:
    """Round the total once, and give its odd cents to the largest remainders.

    Rounding each line alone could leave a provider with many lines short of its offered cost.
    """
    with localcontext(prec=MAX_PREC):  # Sums are then exact, and far quicker than with fractions.
        precise = [100 * Decimal(repr(float(amount))) for amount in amounts]
        cents = list(map(floor, precise))
        spare = floor(sum(precise, Decimal("0.5"))) - sum(cents)
        rounded_off = list(map(sub, cents, precise))
    for index in sorted(range(len(cents)), key=rounded_off.__getitem__)[:spare]:
        cents[index] += 1
    return cents


def _from_cents(cents: int) -> Decimal:
    return Decimal(f"{cents}e-2")


def paired_lines(
    earlier: Iterable[StatementLine], later: Iterable[StatementLine]
) -> Iterator[ChangedLine]:
    """Yield each later line beside its earlier figures, and then the lines that are gone."""
    unmatched = _index_lines(earlier)
    for subject, line in _index_lines(later).items():
        yield _pair_line(unmatched.pop(subject, None), line)
    for line in unmatched.values():
        volume = None if line.volume is None else 0.0
        gone = {"volume": volume, "price": None, "factor": None, "amount": ZERO_MONEY}
        yield _pair_line(line, line.model_copy(update=gone))


def changed_lines(
    earlier: Iterable[StatementLine], later: Iterable[StatementLine]
) -> list[ChangedLine]:
    """Return the lines whose volume, price or amount differs between two statements."""
    return [
        line
        for line in paired_lines(earlier, later)
        if line.difference or (line.volume, line.price) != (line.earlier_volume, line.earlier_price)
    ]


def changed_totals(
    earlier: Iterable[ProviderTotal], later: Iterable[ProviderTotal]
) -> list[ProviderDifference]:
    """Return the providers whose totals differ between two settlements, by name."""
    before, after = ({each.provider: each.total for each in side} for side in (earlier, later))
    return [
        ProviderDifference(provider=name, earlier_total=old, total=new, difference=new - old)
        for name in sorted(before.keys() | after.keys())
        if (old := before.get(name, ZERO_MONEY)) != (new := after.get(name, ZERO_MONEY))
    ]


def _index_lines(lines: Iterable[StatementLine]) -> dict[object, StatementLine]:
    """Key lines by what they pay for. Two responses of a unit that are alike go by their order."""
    seen: Counter[object] = Counter()
    by_subject: dict[object, StatementLine] = {}
    for line in lines:
        good = line.kind, line.adjusts, line.product, line.delay_s, line.delivery_time_s
        subject = line.offer, line.period, good
        by_subject[subject, seen[subject]] = line
        seen[subject] += 1
    return by_subject


def _pair_line(earlier: StatementLine | None, later: StatementLine) -> ChangedLine:
    earlier_amount: Decimal = earlier.amount if earlier else ZERO_MONEY
    return ChangedLine(
        **dict(later),
        earlier_volume=earlier.volume if earlier else None,
        earlier_price=earlier.price if earlier else None,
        earlier_amount=earlier_amount,
        difference=later.amount - earlier_amount,
    )
