"""An auction's requirements as a file, and changing them while it is open."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial

import sqlalchemy as sa
from pydantic import ValidationError

from clearing.documents.requirements import Requirement
from clearing.documents.terms import Terms
from freqclear.access.callers import Caller
from freqclear.actions.auctions import check_new_terms
from freqclear.auctions import gate
from freqclear.auctions.documents import Requirements
from freqclear.auctions.gate import Auction
from freqclear.files.errors import FileProblem
from freqclear.files.export import Format, Table
from freqclear.files.notices import Notify
from freqclear.files.options import ReadOptions
from freqclear.files.requirement_table import requirements_table
from freqclear.files.requirements import read_requirements
from freqclear.files.validation import path_of, validate
from freqclear.history.events import record
from freqclear.results.downloads import about_auction
from freqclear.settings import Settings
from freqclear.web.bodies import Upload


def as_file(auction: Auction, form: Format) -> Table:
    """Give it the auction as its caller sees it."""
    table = requirements_table(auction.terms, form)
    return replace(table, about=about_auction(auction))


def from_upload(
    upload: Upload, terms: Terms, options: ReadOptions, notify: Notify, *, replace_all: bool
) -> list[Requirement]:
    """All that the auction would then have."""
    if not upload.is_json:
        return read_requirements(
            upload.data, terms, upload.with_charset(options), replace_all=replace_all, notify=notify
        )
    sent = upload.document(Requirements, partial(_against_terms, terms)).requirements
    return sent if replace_all else merged(terms.requirements, sent)


def _against_terms(terms: Terms, document: object) -> Iterator[FileProblem]:
    """What is wrong with the valid requirements in JSON that may have invalid ones too."""
    sent = document.get("requirements") if isinstance(document, dict) else None
    valid = []
    for index, each in enumerate(sent if isinstance(sent, list) else ()):
        with suppress(ValidationError):
            valid.append((index, Requirement.model_validate(each)))
    for mistake in terms.requirement_mistakes(valid):
        yield FileProblem(None, None, mistake.message, path_of(mistake.location))


def merged(earlier: list[Requirement], new: list[Requirement]) -> list[Requirement]:
    """Each new one takes the place of that with its id. One that is sent twice stays twice."""
    place = {each.id: index for index, each in enumerate(earlier)}
    new_ids = {each.id for each in new}
    kept = [each for each in earlier if each.id not in new_ids]
    return sorted([*kept, *new], key=lambda each: place.get(each.id, len(place)))


def with_requirements(
    connection: sa.Connection, settings: Settings, auction: Auction, requirements: list[Requirement]
) -> Auction:
    """The auction as it would be with these, once they have been checked. Nothing is stored."""
    terms = validate(Terms, dict(auction.terms) | {"requirements": requirements})
    check_new_terms(connection, settings, auction, terms)
    return replace(auction, terms_json=terms.model_dump_json())


def set_requirements(
    connection: sa.Connection,
    caller: Caller,
    settings: Settings,
    auction: Auction,
    requirements: list[Requirement],
) -> Auction:
    """Under the auction's lock. The event has all of them, and no provider is shown it."""
    changed = with_requirements(connection, settings, auction, requirements)
    document = {"requirements": [each.model_dump(mode="json") for each in requirements]}
    record(connection, caller, "requirements_updated", document, auction=auction.id)
    return gate.update(connection, auction, terms=changed.terms_json)
