"""An auction's requirements as an upload and as a download, for the API and the console."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial

from pydantic import ValidationError

from clearing.documents.requirements import Requirement
from clearing.documents.terms import Terms
from clearing.report.tables import Table
from freqclear.files.errors import FileProblem, Notify
from freqclear.files.export import Format
from freqclear.files.json_documents import field_path
from freqclear.files.options import ReadOptions
from freqclear.files.requirements import read_requirements, requirements_table
from freqclear.market.auction_documents import Requirements
from freqclear.market.auctions import Auction
from freqclear.market.downloads import auction_name_parts
from freqclear.market.terms import merge_requirements
from freqclear.web.bodies import Upload


def requirements_file(auction: Auction, form: Format) -> Table:
    """The requirements as a file to edit. Pass the auction as its caller may see it."""
    table = requirements_table(auction.terms, form)
    return replace(table, about=auction_name_parts(auction))


def read_requirements_upload(
    upload: Upload, terms: Terms, options: ReadOptions, notify: Notify, *, replace_all: bool
) -> list[Requirement]:
    """All the requirements that the auction would have after this upload of JSON, CSV or xlsx."""
    if not upload.is_json:
        return read_requirements(
            upload.data, terms, upload.with_charset(options), replace_all=replace_all, notify=notify
        )
    sent = upload.document(Requirements, partial(_check_against_terms, terms)).requirements
    return sent if replace_all else merge_requirements(terms.requirements, sent)


def _check_against_terms(terms: Terms, document: object) -> Iterator[FileProblem]:
    """What is wrong with the valid requirements, in JSON that may have invalid ones too."""
    sent = document.get("requirements") if isinstance(document, dict) else None
    valid = []
    for index, each in enumerate(sent if isinstance(sent, list) else ()):
        with suppress(ValidationError):
            valid.append((index, Requirement.model_validate(each)))
    for mistake in terms.requirement_mistakes(valid):
        yield FileProblem(None, None, mistake.message, field_path(mistake.location))
