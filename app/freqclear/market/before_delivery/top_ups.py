"""Top-up auctions: opening one, and keeping its terms true to what stands until it is sealed."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Annotated

import sqlalchemy as sa
from pydantic import Field

from clearing.delivery.top_ups import net_terms, state_terms
from clearing.documents.fields import MAX_TEXT_LENGTH, Document, Flag, Label, Name, Time
from clearing.documents.periods import Period
from clearing.documents.terms import Terms
from clearing.documents.upgrade import STORED
from freqclear.access.callers import SERVICE, Caller
from freqclear.db.database import now
from freqclear.db.schema import clearings
from freqclear.errors import RequestError
from freqclear.files.errors import FileError, Notify, abbreviate_list
from freqclear.files.json_documents import validate, validating
from freqclear.market.auction_documents import ForecastChange, NewAuction
from freqclear.market.auctions import (
    Auction,
    find_auction,
    lock_auction,
    lock_top_ups,
    update_auction,
)
from freqclear.market.before_delivery.cover import ToppedUpAuction
from freqclear.market.before_delivery.outage_changes import named_periods
from freqclear.market.before_delivery.top_up_terms import Netting, refuse_demand
from freqclear.market.forecasts import apply_forecast_changes, warn_of_new_losses
from freqclear.market.history import record_event
from freqclear.market.size_limits import check_terms_size
from freqclear.market.terms import draft_auction, refuse_mistakes, require_gate_ahead, store_auction
from freqclear.settings import Settings


class NewTopUp(Document):
    """An auction for what a cleared one now lacks."""

    periods: Annotated[list[Name], Field(min_length=1, max_length=10_000)] | None = None
    """Ids of the periods to buy for. By default, the uncovered ones that have not begun."""
    forecasts: Annotated[list[ForecastChange], Field(max_length=10_000)] = Field(default=[])
    """New figures for those periods, for the whole grid and as if nothing were awarded."""
    name: Label = ""
    """A label. By default it is made from the first auction's."""
    gate_closure: Time | None = None
    """No offer changes from then on. Without it, the gate closes when clearing starts."""
    clear_at_gate: Flag = False
    """It clears by itself at `gate_closure`."""


# Opening


def open_top_up(
    connection: sa.Connection,
    caller: Caller,
    settings: Settings,
    auction_id: str,
    wanted: NewTopUp,
    notify: Notify,
) -> Auction:
    """Open a top-up of a cleared auction. Given a top-up's id, it tops up the first auction."""
    named = find_auction(connection, auction_id)
    topped_up = ToppedUpAuction.of(connection, lock_auction(connection, named.first_id))
    source, latest = topped_up.source, topped_up.latest_terms()
    if any(each.demand_mw is not None for each in wanted.forecasts):
        refuse_demand()
    terms = validate(Terms, dict(latest) | {"periods": _new_forecasts(latest, wanted)})
    refuse_mistakes(terms, latest)
    check_terms_size(terms, settings)
    uncovered = {
        x.period for x in topped_up.cover(terms if wanted.forecasts else None) if x.uncovered
    }
    periods = _choose_periods(topped_up, terms, wanted, uncovered)

    name = wanted.name or f"Top-up of {source.terms.name or source.id}"[:MAX_TEXT_LENGTH]
    stated = state_terms(terms, {period.id for period in periods}).model_copy(update={"name": name})
    net, netting = _net(topped_up, stated)
    require_gate_ahead(net, wanted.gate_closure)
    gate = wanted.model_dump(include={"gate_closure", "clear_at_gate"})
    top_up = draft_auction(NewAuction.model_construct(**dict(net) | gate))
    top_up = replace(top_up, top_up_of=source.id, top_up_basis=netting)
    store_auction(connection, caller, top_up)
    document = {"top_up": top_up.id, "periods": [period.id for period in periods]}
    record_event(connection, caller, "top_up_opened", document, auction=source.id)
    for notice in warn_of_new_losses(latest.periods, stated.periods):
        notify(notice)
    for notice in _notices(topped_up, periods, wanted, uncovered):
        notify(notice)
    return find_auction(connection, top_up.id)


def _new_forecasts(latest: Terms, wanted: NewTopUp) -> list[Period]:
    known = {period.id for period in latest.periods}
    for index, each in enumerate(wanted.forecasts):
        if each.id is not None and each.id not in known:
            raise RequestError.at(
                f"forecasts[{index}].id", f"the auction has no period {each.id!r}"
            )
    return apply_forecast_changes(latest, wanted.forecasts)


def _choose_periods(
    topped_up: ToppedUpAuction, terms: Terms, wanted: NewTopUp, uncovered: set[str]
) -> list[Period]:
    is_replay = _is_replay(topped_up.source)
    if wanted.periods is None:
        pending = [each for each in topped_up.top_ups if each.state != "cleared"]
        uncovered = uncovered - {period.id for each in pending for period in each.terms.periods}
        periods = [x for x in terms.periods if x.id in uncovered and (is_replay or x.start > now())]
        if not periods:
            message = (
                "each period that has not begun is covered, or has a top-up open already; "
                "to top up all the same, name the periods"
            )
            raise RequestError.at("periods", message, "conflict")
    else:
        periods = named_periods(terms, wanted.periods)
        if ended := [x.id for x in periods if x.end <= now() and not is_replay]:
            message = f"nothing can be held for a period that is over: {abbreviate_list(ended)}"
            raise RequestError.at("periods", message)
    chosen = {None, *(period.id for period in periods)}
    for index, each in enumerate(wanted.forecasts):
        if each.id not in chosen:
            message = f"period {each.id!r} is not in the top-up; name it in its periods too"
            raise RequestError.at(f"forecasts[{index}].id", message)
    return periods


def _is_replay(source: Auction) -> bool:
    """Whether it was made or closed after its periods. Its top-ups may then be for the past too."""
    return source.summary().end <= max(source.created_at, source.gate_closure or source.created_at)


def _notices(
    topped_up: ToppedUpAuction, periods: list[Period], wanted: NewTopUp, uncovered: set[str]
) -> Iterator[str]:
    if covered := [period.id for period in periods if period.id not in uncovered]:
        yield f"nothing is missing at present in {abbreviate_list(covered)}"
    begun = [period.id for period in periods if period.start < (wanted.gate_closure or now())]
    if begun and not _is_replay(topped_up.source):
        yield (
            f"delivery begins before the gate in {abbreviate_list(begun)}, "
            "and winners are still paid for all of it"
        )
    if topped_up.source.terms.rules.security == "report":
        yield "security is only reported, so it buys for the requirements alone"
    for other in topped_up.top_ups:
        if other.state != "cleared" and _share_a_period(other.terms.periods, periods):
            yield f"top-up {other.id} is for the same time; the later to clear buys what is left"


# Netting


def _net(topped_up: ToppedUpAuction, stated: Terms) -> tuple[Terms, str]:
    """The net terms for these stated ones, and the JSON of their `Netting`."""
    net = net_terms(stated, topped_up.purchases([period.id for period in stated.periods]))
    with validating({}):
        terms = Terms.model_validate(net.terms.model_dump(), context=STORED)
    return terms, Netting.of(topped_up.source.terms, stated, net).model_dump_json()


def net_again(connection: sa.Connection, auction: Auction) -> Auction:
    """Net a top-up's terms for what stands now, under its lock. Any other auction is unchanged.

    Raises:
        FileError: Its requirements contradict each other, once they are lowered.
    """
    if auction.top_up_of is None:
        return auction
    topped_up = ToppedUpAuction.of(connection, auction)
    terms, netting = _net(topped_up, topped_up.stated_terms(auction))
    if (terms, netting) == (auction.terms, auction.top_up_basis):
        return auction
    document = terms.model_dump(mode="json", include={"periods", "requirements", "products"})
    document["top_up_basis"] = netting
    record_event(connection, SERVICE, "standing_updated", document, auction=auction.id)
    return update_auction(connection, auction, terms=terms.model_dump_json(), top_up_basis=netting)


def prepare_to_seal(connection: sa.Connection, auction: Auction) -> tuple[Auction, str | None]:
    """Bring a top-up up to date, under its lock. Return it, with any reason not to clear it.

    It must wait for a sibling that is clearing, as it cannot yet count what that one buys.
    """
    if auction.top_up_of is None:
        return auction, None
    lock_top_ups(connection, auction.top_up_of)
    is_unfinished = ~clearings.c.indicative & clearings.c.state.in_(["queued", "running"])
    busy = set(connection.scalars(sa.select(clearings.c.auction).where(is_unfinished)))
    for other, *_ in ToppedUpAuction.of(connection, auction).members:
        if other.id in busy and _share_a_period(other.terms.periods, auction.terms.periods):
            refusal = f"auction {other.id} is clearing for the same time; clear again after it"
            return auction, refusal
    try:
        return net_again(connection, auction), None
    except FileError as error:
        return auction, f"its terms cannot count what stands now: {error}"


def _share_a_period(some: list[Period], others: list[Period]) -> bool:
    return not {period.id for period in some}.isdisjoint(period.id for period in others)
