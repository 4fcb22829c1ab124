"""What-ifs: indicative clearings with other terms or fewer offers, and their baselines."""

from collections.abc import Callable, Sequence
from hashlib import sha256
from typing import Annotated

import sqlalchemy as sa
from pydantic import Field

from clearing import compare
from clearing.documents.fields import Label
from clearing.documents.requirements import Requirement
from clearing.documents.terms import Pricing, SecurityRule, Terms
from clearing.settlement.comparison import Comparison
from freqclear.access.callers import Caller
from freqclear.db.schema import clearings
from freqclear.errors import RequestError
from freqclear.files.json_documents import validate
from freqclear.market import exclusions
from freqclear.market.auction_documents import ForecastChanges, GridChange
from freqclear.market.auctions import Auction, lock_auction
from freqclear.market.changes import compare_terms
from freqclear.market.clearings.corrections import OffersToExclude
from freqclear.market.clearings.queue import enqueue_clearing
from freqclear.market.clearings.records import ClearingSummary, Details, published_clearing
from freqclear.market.double_selling import foresee_market_json
from freqclear.market.exclusions import Excluded, NamedOffers
from freqclear.market.forecasts import apply_forecast_changes, warn_of_new_losses
from freqclear.market.gate import IS_UNFINISHED
from freqclear.market.results import ResultView
from freqclear.market.terms import check_new_terms
from freqclear.settings import Settings

MAX_WAITING_WHAT_IFS = 20

OnWarnings = Callable[[list[str]], None]
"""Takes the warnings about new losses, which may be none. If it raises, nothing is queued."""


class WhatIf(ForecastChanges):
    """Changes for one indicative clearing. The auction keeps its own terms."""

    grid: GridChange = Field(default_factory=GridChange)
    """Other frequency limits."""
    pricing: Pricing | None = None
    """Another pricing method."""
    name: Label = ""
    """A label. With one, the unchanged book is cleared too if need be, as its baseline."""
    security: SecurityRule | None = None
    """Whether to `enforce` the frequency limits, or only `report` on them."""
    requirements: list[Requirement] | None = None
    """In place of all of the auction's. `[]` drops them."""
    exclude: Annotated[list[OffersToExclude], Field(max_length=1_000)] = Field(default_factory=list)
    """Offers to leave out, each as `{"provider", "offer"}`. No provider is told."""


def queue_what_if(
    connection: sa.Connection,
    caller: Caller,
    settings: Settings,
    auction_id: str,
    what_if: WhatIf,
    on_warnings: OnWarnings,
) -> ClearingSummary:
    """Queue a clearing of the book as it stands, with these changes."""
    auction = lock_auction(connection, auction_id).require_not_cancelled()
    waiting = sa.select(sa.func.count()).where(clearings.c.indicative, IS_UNFINISHED)
    if connection.execute(waiting).scalar_one() >= MAX_WAITING_WHAT_IFS:
        message = f"{MAX_WAITING_WHAT_IFS} what-ifs are waiting; let some finish"
        raise RequestError("conflict", message)
    terms = apply_what_if(connection, settings, auction, what_if)
    excluded = exclusions_after(connection, auction.id, what_if.exclude)
    on_warnings(list(warn_of_new_losses(auction.terms.periods, terms.periods)))
    changes = compare_terms(auction.terms, terms)
    # Only a named what-if queues its baseline too. Any other request makes exactly one clearing.
    may_queue = bool(what_if.name and (changes or what_if.exclude))
    details = Details(
        name=what_if.name or None,
        baseline=_find_baseline(connection, caller, auction, may_queue=may_queue),
        changes=changes,
        excluded=[each.with_reason("Only in this what-if") for each in what_if.exclude] or None,
    )
    market = foresee_market_json(connection, auction, terms, excluded)
    asked = what_if.model_dump(exclude_defaults=True, exclude={"name", "exclude"})
    return enqueue_clearing(
        connection, caller, "what_if_started", auction, terms, market, details, **asked
    )


def apply_what_if(
    connection: sa.Connection, settings: Settings, auction: Auction, what_if: WhatIf
) -> Terms:
    """The auction's terms with these changes, once they have been checked. Nothing is stored."""
    document = auction.terms.model_dump()
    document["grid"] |= what_if.grid.model_dump(exclude_none=True)
    document["rules"] |= what_if.model_dump(include={"pricing", "security"}, exclude_none=True)
    if what_if.requirements is not None:
        document["requirements"] = what_if.requirements
    document["periods"] = apply_forecast_changes(auction.terms, what_if.periods)
    terms = validate(Terms, document)
    check_new_terms(connection, settings, auction, terms)
    return terms


def exclusions_after(
    connection: sa.Connection,
    auction_id: str,
    exclude: Sequence[NamedOffers],
    reinstate: Sequence[NamedOffers] = (),
) -> Excluded:
    """The auction's exclusions with these changes, once checked. Nothing is stored."""
    excluded = exclusions.read_excluded(connection, auction_id)
    for index, named in enumerate(reinstate):
        if named.key not in excluded:
            raise RequestError.at(f"reinstate[{index}]", "there is no such exclusion", "not-found")
        excluded.remove(named.key)
    for index, named in enumerate(exclude):
        exclusions.require_offered(connection, auction_id, named)
        if {named.key, (named.provider, exclusions.EVERY_OFFER)} & excluded:
            raise RequestError.at(f"exclude[{index}]", "it is already excluded", "conflict")
        excluded.add(named.key)
    return excluded


def _find_baseline(
    connection: sa.Connection, caller: Caller, auction: Auction, *, may_queue: bool
) -> str | None:
    """The id of a clearing of the same book with nothing changed, which it may have to queue."""
    if published := published_clearing(connection, auction.id):
        return published.id
    market = foresee_market_json(connection, auction, auction.terms)
    same = sa.select(clearings.c.id).where(clearings.c.state != "failed")
    same = same.filter_by(auction=auction.id, input_sha256=sha256(market).hexdigest())
    found: str | None = connection.scalar(same.order_by(clearings.c.number).limit(1))
    if found or not may_queue:
        return found
    details = Details(name="Baseline", changes=[])
    return enqueue_clearing(
        connection, caller, "what_if_started", auction, auction.terms, market, details
    ).id


def baseline_id_of(connection: sa.Connection, clearing: ClearingSummary) -> str | None:
    """The clearing that a what-if or a correction is compared with.

    A what-if that started with no baseline has the published result, once there is one.
    """
    own = clearing.replaces or clearing.baseline
    if own is None and clearing.indicative:
        published = published_clearing(connection, clearing.auction)
        return published.id if published else None
    return own


def compare_with_baseline(
    connection: sa.Connection, caller: Caller, clearing: ClearingSummary, baseline_id: str
) -> Comparison:
    baseline, other = (
        ResultView.of(connection, caller, clearing.auction, id) for id in (baseline_id, clearing.id)
    )
    return compare(baseline.of_winners(), other.of_winners())
