"""A market's power as a table for a file, and in words and tables for people."""

from collections.abc import Iterator

from clearing.competition.documents import GoodShare, MarketPower, ProviderPower
from clearing.competition.exposure import shortfall_exposure
from clearing.documents.requirements import Requirement
from clearing.documents.terms import Terms
from clearing.report.labels import code_label, format_money, format_number, volume_unit
from clearing.report.summary import FormattedNumber
from clearing.report.tables import Cell, Row, Table

_PROVIDER_COLUMNS = [name for name in ProviderPower.model_fields if name != "goods"]


def power_table(report: MarketPower) -> Table:
    """Give a row for each provider and good. What a provider is paid is on its first row alone."""

    def rows_of(each: ProviderPower) -> Iterator[Row]:
        own = dict(each) | {"pivotal": pivotal_label(each)}
        for good in [dict(good) for good in each.goods] or [{}]:
            yield own | good
            own |= {"paid": None, "paid_share": None}

    rows = (row for each in report.providers for row in rows_of(each))
    return Table.with_columns("market-power", [*_PROVIDER_COLUMNS, *GoodShare.model_fields], rows)


def summarise_power(report: MarketPower) -> list[Table]:
    """Return who is pivotal, and then the shares, as short tables for the terminal."""

    def number(text: str | None) -> FormattedNumber | None:
        return None if text is None else FormattedNumber(text)

    pivotal: list[list[Cell]] = []
    shares: list[list[Cell]] = []
    for each in by_power(report):
        paid = None if each.paid is None else format_money(each.paid)
        periods = len(each.pivotal_periods)
        paid_share = format_share(each.paid_share)
        pivotal.append(
            [each.provider, pivotal_label(each), periods, *map(number, (paid, paid_share))]
        )
        for good in each.goods:
            offered = good.offered, number(format_share(good.offered_share))
            won = good.won, number(format_share(good.won_share))
            shares.append([each.provider, good_label(good), volume_unit(good.kind), *offered, *won])
    return [
        Table("Who is pivotal", ["provider", "pivotal", "periods", "paid", "share"], pivotal),
        Table("Shares", ["provider", "of", "unit", "offered", "share", "won", "share"], shares),
    ]


def pivotal_label(provider: ProviderPower) -> str:
    return {True: "yes", False: "no", None: "undecided"}[provider.pivotal]


def good_label(good: GoodShare) -> str:
    return good.product or f"all {code_label(good.kind)}"


def format_share(fraction: float | None) -> str | None:
    return None if fraction is None else f"{fraction:.1%}"


def by_power(report: MarketPower) -> list[ProviderPower]:
    """List the pivotal providers first, and then the rest by their largest share of any offers."""

    def power(each: ProviderPower) -> tuple[int, float]:
        return len(each.pivotal_periods), max((x.offered_share for x in each.goods), default=0.0)

    return sorted(report.providers, key=power, reverse=True)


def describe_exposure(terms: Terms) -> str:
    """Say in a sentence or two what the shortfall prices could cost."""
    exposure, rules = shortfall_exposure(terms), terms.rules
    shortfall, unserved = (
        format_number(x, 9) for x in (rules.shortfall_price, rules.unserved_price)
    )
    parts = [
        (exposure.security, f"security, at a shortfall price of {shortfall}"),
        (sum(exposure.requirements.values()), "requirements, at their shortfall prices"),
        (exposure.energy, f"energy, at an unserved price of {unserved}"),
    ]
    if not (parts := [(amount, what) for amount, what in parts if amount]):
        return "No loss, minimum or demand has to be met, so no shortfall price can be paid."
    split = "; ".join(f"{format_money(x) if parts[1:] else 'all'} for {what}" for x, what in parts)
    return f"{_worst_case(exposure.total, terms.currency)} That is {split}."


def describe_requirement_exposure(terms: Terms, requirement: Requirement) -> str:
    """Say the same of one requirement, which need not be among the terms' own."""
    alone = terms.model_copy(update={"requirements": [requirement]})
    if amount := shortfall_exposure(alone).requirements.get(requirement.id):
        return f"{_worst_case(amount, terms.currency)} That is for this requirement alone."
    return "It has no minimum to buy, so its shortfall price cannot be paid."


def _worst_case(amount: float, currency: str) -> str:
    money = f"{format_money(amount)} {currency}".strip()
    return f"If offers fall short in every period, winners get up to {money}, whatever they asked."
