"""One book's part of the result, from its awards and what the needs made of them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from clearing.documents.goods import Times
from clearing.documents.market import Market
from clearing.documents.result import Commitment, PeriodPrices, Reason, RequirementOutcome, Security
from clearing.model.arrays import Floats
from clearing.model.book import Book
from clearing.model.need import Concern, Valuation, Verdict
from clearing.model.sales import Awards
from clearing.model.supplier import Account, Prospects
from clearing.settle.advice import Adviser, PublicFacts
from clearing.settle.prices import Prices
from clearing.settle.rows import award_rows


class Priced(NamedTuple):
    valuations: list[Valuation]  # for each need
    warnings: list[str]
    solvers_used: set[str]
    others: Sequence[list[Valuation]] | None = ()
    """Other valuations that would have done as well, or None if they could not be found."""


@dataclass(frozen=True)
class Cleared:
    book: Book
    awards: list[Awards]  # for each supplier
    verdicts: list[Verdict]  # for each need
    prices: Priced
    warnings: list[str]  # about the awards
    refused_shortfall: bool
    most_unmet: Floats  # the limits on what may go unmet, which relaxed prices keep too
    relaxed_payments: float | None  # at the prices of the search's relaxation, if that is another


@dataclass(frozen=True)
class Settled:
    """It holds nothing of the book's model, so it is cheap to send between processes."""

    is_met: bool
    awards: list[dict[str, Any]]
    accounts: list[Account]
    commitment: list[Commitment]
    prices: list[PeriodPrices]
    security: list[Security]
    requirements: list[RequirementOutcome]
    warnings: list[str]
    concerns: list[Concern]


def priced_shapes(market: Market, books: Sequence[Book]) -> list[Times]:
    """Every period prices all the ramps that the market offers or names."""
    goods = (good for book in books for good in book.sales.goods)
    offered = {good.shape for good in goods if good.shape and not good.product}
    named = (each.times for each in market.timed_products.values() if each.is_plain)
    return sorted(offered.union(named))


def settle(cleared: Cleared, shapes: Sequence[Times]) -> Settled:
    book, won = cleared.book, Awards.joined(cleared.awards)
    prices = Prices(book, cleared.prices.valuations, cleared.prices.others)
    of_sales = prices.of_sales(cleared.awards)
    reasons: list[tuple[Reason, str]] = []
    accounts: list[Account] = []
    commitment: list[Commitment] = []
    warnings, level_mwh = cleared.warnings + cleared.prices.warnings, np.empty(len(won.volume))
    offered, prospects = np.empty(len(won.volume)), list[Prospects]()
    for (supplier, at), own in zip(book.parts(), cleared.awards, strict=True):
        reasons += supplier.explain(own, of_sales[at])
        prospects.append(supplier.prospects(own, of_sales[at]))
        offered[at] = supplier.offered_prices(own, of_sales[at])
        accounts += supplier.accounts(own, of_sales[at])
        commitment += supplier.commitment(own, of_sales[at])
        warnings += supplier.warnings(own)
        level_mwh[at] = supplier.levels_mwh(own)
    verdicts = zip(book.needs, cleared.verdicts, strict=True)
    valuations = zip(book.needs, cleared.prices.valuations, strict=True)
    price_rows = list(prices.rows(shapes, refused_shortfall=cleared.refused_shortfall))
    security = list(_security(book, cleared.verdicts))
    outcomes = [row for need, value in valuations for row in need.outcomes(won, value)]
    facts = PublicFacts(book, prices, price_rows, security, outcomes)
    adviser = Adviser(book, facts, Prospects.joined(prospects), won.volume, of_sales.paid)
    told = adviser.told(reasons)
    return Settled(
        is_met=all(verdict.is_met.all() for need, verdict in verdicts if need.is_enforced),
        awards=award_rows(book, won.volume, of_sales, offered, level_mwh, told),
        accounts=accounts,
        commitment=commitment,
        prices=price_rows,
        security=security,
        requirements=outcomes,
        warnings=warnings,
        concerns=[each for verdict in cleared.verdicts for each in verdict.concerns],
    )


def _security(book: Book, verdicts: Sequence[Verdict]) -> Iterator[Security]:
    for at, period in enumerate(book.horizon.periods):
        figures = {name: x for verdict in verdicts for name, x in verdict.figures[at].items()}
        pairs = zip(book.needs, verdicts, strict=True)
        is_secure = all(verdict.is_met[at] for need, verdict in pairs if need.is_security)
        yield Security(**period.stamp, secure=is_secure and not figures["surplus_mw"], **figures)
