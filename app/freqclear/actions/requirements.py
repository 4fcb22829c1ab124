"""Changing an open auction's requirements."""

import sqlalchemy as sa

from clearing.documents.requirements import Requirement
from clearing.documents.terms import Terms
from freqclear.access.callers import Caller
from freqclear.actions.auctions import check_new_terms
from freqclear.auctions import gate
from freqclear.auctions.gate import Auction
from freqclear.files.validation import validate
from freqclear.history.events import record
from freqclear.settings import Settings


def merged(earlier: list[Requirement], new: list[Requirement]) -> list[Requirement]:
    """Each new one takes the place of that with its id. One that is sent twice stays twice."""
    place = {each.id: index for index, each in enumerate(earlier)}
    new_ids = {each.id for each in new}
    kept = [each for each in earlier if each.id not in new_ids]
    return sorted([*kept, *new], key=lambda each: place.get(each.id, len(place)))


def set_requirements(
    connection: sa.Connection,
    caller: Caller,
    settings: Settings,
    auction: Auction,
    requirements: list[Requirement],
) -> Auction:
    """Under the auction's lock. The event has all of them, and no provider is shown it."""
    terms = validate(Terms, dict(auction.terms) | {"requirements": requirements})
    check_new_terms(connection, settings, auction, terms)
    document = {"requirements": [each.model_dump(mode="json") for each in requirements]}
    record(connection, caller, "requirements_updated", document, auction=auction.id)
    return gate.update(connection, auction, terms=terms.model_dump_json())
