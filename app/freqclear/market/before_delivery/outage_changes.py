"""Declaring an outage against a published award, and taking a mistaken one back."""

from collections.abc import Sequence
from datetime import datetime
from typing import Annotated

import sqlalchemy as sa
from pydantic import Field

from clearing.delivery.outages import Availability
from clearing.documents.fields import Name
from clearing.documents.periods import Period, in_time_order
from clearing.documents.result import Award
from clearing.documents.terms import Terms
from freqclear.access.callers import Caller
from freqclear.db.database import new_id, now
from freqclear.db.schema import outages, result_rows
from freqclear.errors import RequestError
from freqclear.files.errors import abbreviate_list, quoted
from freqclear.market.after_delivery.corrections import note_change
from freqclear.market.auctions import lock_auction
from freqclear.market.before_delivery.outages import DeclaredOutage
from freqclear.market.exclusions import NamedOffers, Reason, require_offered
from freqclear.market.history import record_event
from freqclear.market.results import ResultView

SPARE_OUTAGES = 500
"""In one auction, a provider may declare this many, and one more for each award that it won."""


class NewOutage(Availability):
    """A statement that an offer can give less than it won."""

    offer: Name
    """The offer's id."""
    periods: Annotated[list[Name], Field(min_length=1, max_length=10_000)] | None = None
    """Ids of the periods. By default, all that it won and that have not begun."""
    reason: Reason | None = None
    """What happened. Only the operator and this provider see it."""
    provider: Name | None = None
    """Whose offer it is. The operator must say."""


def declare_outage(
    connection: sa.Connection, caller: Caller, auction_id: str, new: NewOutage
) -> DeclaredOutage:
    """Check an outage against the published awards, and store it with its event."""
    provider = caller.choose_provider(new.provider)
    auction = lock_auction(connection, auction_id)
    result = ResultView.published(connection, caller, auction.id)
    require_offered(connection, auction.id, NamedOffers(provider=provider, offer=new.offer))
    won, declared_at = list(result.awards(provider=provider, offer=new.offer, won=True)), now()
    period_ids = _choose_periods(caller, auction.terms, new.periods, won, declared_at)
    _require_clear_target(new, [award for award in won if award.period in period_ids])
    if not caller.is_operator:
        _require_room(result, provider)
    note_change(connection, caller, auction, [provider], "outage", new.reason)

    stated = {"provider": provider, "periods": list(period_ids), "reason": new.reason or ""}
    outage = DeclaredOutage(**dict(new) | stated, id=new_id(), declared_at=declared_at)
    chain = {"auction": auction.id, "provider": provider}
    head = record_event(
        connection,
        caller,
        "outage_declared",
        outage.model_dump(mode="json"),
        **chain,
        offer=outage.offer,
        at=declared_at,
    )
    row = {"position": head.position, "id": outage.id, "document": outage.model_dump_json()}
    connection.execute(outages.insert().values(chain | row))
    return outage


def take_back_outage(
    connection: sa.Connection, caller: Caller, auction_id: str, outage_id: str, reason: str
) -> DeclaredOutage:
    """Remove an outage that was a mistake. The history keeps it, and the operator's reason."""
    auction = lock_auction(connection, auction_id)
    key = {"auction": auction.id, "id": outage_id}
    if (stored := connection.scalar(sa.select(outages.c.document).filter_by(**key))) is None:
        raise RequestError("not-found", f"the auction has no outage {quoted(outage_id)}")
    outage = DeclaredOutage.model_validate_json(stored)
    note_change(connection, caller, auction, [outage.provider], "outage", reason)
    connection.execute(outages.delete().filter_by(**key))
    record_event(
        connection,
        caller,
        "outage_taken_back",
        outage.model_dump(mode="json") | {"reason": reason},
        auction=auction.id,
        provider=outage.provider,
        offer=outage.offer,
    )
    return outage


def named_periods(terms: Terms, period_ids: Sequence[str]) -> list[Period]:
    """The periods with these ids, each once and in time order. An unknown id is refused."""
    wanted = set(period_ids)
    if unknown := wanted - {period.id for period in terms.periods}:
        raise RequestError.at("periods", f"the auction has no period {quoted(min(unknown))}")
    return [period for period in in_time_order(terms.periods) if period.id in wanted]


def _choose_periods(
    caller: Caller, terms: Terms, named: list[str] | None, won: list[Award], at: datetime
) -> dict[str, Period]:
    periods = named_periods(terms, named or [award.period for award in won])
    if named is None:
        periods = [period for period in periods if period.start > at]
    elif not caller.is_operator and (begun := [x.id for x in periods if x.start <= at]):
        # A provider that had failed to deliver could otherwise clean its record afterwards.
        message = f"only the operator may name a period that has begun: {abbreviate_list(begun)}"
        raise RequestError.at("periods", message)
    chosen = {period.id: period for period in periods}
    if not any(award.period in chosen for award in won):
        where = "these periods" if named else "any period that has not begun"
        raise RequestError.at("periods", f"the offer has no award in {where}")
    return chosen


def _require_clear_target(new: NewOutage, won: list[Award]) -> None:
    """Refuse an outage that names none of the offer's awards, or could mean any of several."""
    has_inertia = any(award.kind == "inertia" for award in won)
    if new.available_mws is not None and not has_inertia:
        raise RequestError.at("available_mws", "the offer won no inertia in these periods")
    if new.available_mw is None or new.is_total:
        return
    kinds = {award.kind for award in won if new.limits_mw_of(award.kind, award.product)}
    if not kinds and (new.kind or new.product):
        field, name = ("product", new.product) if new.product else ("kind", str(new.kind))
        raise RequestError.at(field, f"the offer won no {quoted(name)} in these periods")
    if kinds == {"energy"} and has_inertia and new.available_mws is None:
        # Otherwise a unit that has stopped would still be relied on for its inertia.
        message = "is required, as the offer won inertia with its energy; say how much is left"
        raise RequestError.at("available_mws", message)
    if len(kinds) > 1:
        message = (
            "the offer won both energy and response, so say which of them is lowered; "
            "or give an available_mw of 0, if all of it is out"
        )
        raise RequestError.at("kind", message)


def _require_room(result: ResultView, provider: str) -> None:
    connection, count = result.connection, sa.select(sa.func.count())
    own = count.select_from(outages).filter_by(auction=result.auction.id, provider=provider)
    if (declared := connection.execute(own).scalar_one()) < SPARE_OUTAGES:
        return
    awards = count.select_from(result_rows).filter_by(
        clearing=result.clearing_id, part="awards", provider=provider, won=True
    )
    if declared >= SPARE_OUTAGES + connection.execute(awards).scalar_one():
        message = f"{declared:,} outages are the limit in this auction; the operator can add more"
        raise RequestError("over-limit", message)
