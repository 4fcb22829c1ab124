"""Removing a credible loss from an open auction."""

import sqlalchemy as sa

from clearing.documents.offers import LossReductionOffer
from clearing.documents.periods import Period
from freqclear.access.callers import Caller
from freqclear.auctions import gate
from freqclear.auctions.gate import Auction
from freqclear.files.errors import FileProblem
from freqclear.history.events import record
from freqclear.offers import stored
from freqclear.problems import Problem


def remove(
    connection: sa.Connection, caller: Caller, auction: Auction, name: str, period_id: str | None
) -> Auction:
    """From one period, or else from all. Hold the auction's lock, so that no offer slips in."""
    periods = auction.terms.periods
    changed = {
        period.id: _without(period, name)
        for period in periods
        if period.has_loss(name) and period_id in (None, period.id)
    }
    if not changed:
        where = "" if period_id is None else f" in a period {period_id!r}"
        raise Problem("not-found", f"the auction has no loss {name!r}{where}")
    _require_not_reduced(connection, caller, auction.id, name, set(changed))
    document = {"loss": name, "periods": [x.model_dump(mode="json") for x in changed.values()]}
    record(connection, caller, "loss_removed", document, auction=auction.id)
    terms = auction.terms.model_copy(update={"periods": [changed.get(x.id, x) for x in periods]})
    return gate.update(connection, auction, terms=terms.model_dump_json())


def _without(period: Period, name: str) -> Period:
    field = "losses_mw" if name in period.losses_mw else "demand_losses_mw"
    kept = {each: size_mw for each, size_mw in dict(period)[field].items() if each != name}
    return period.model_copy(update={field: kept})


def _require_not_reduced(
    connection: sa.Connection, caller: Caller, auction_id: str, name: str, period_ids: set[str]
) -> None:
    documents = stored.listing(connection, caller, auction_id, None, kind="loss_reduction").items
    errors = [
        FileProblem(
            None,
            None,
            f"provider {offer.provider!r} still offers to reduce the loss {name!r}; "
            "withdraw the offer first, or set the loss to 0 MW",
            offer=offer.id,
        )
        for offer in stored.parsed(documents)
        if isinstance(offer, LossReductionOffer)
        and offer.loss == name
        and not period_ids.isdisjoint(offer.periods or period_ids)
    ]
    if errors:
        raise Problem.listing(errors, "conflict")
