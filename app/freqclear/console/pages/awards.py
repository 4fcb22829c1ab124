"""Awards with their reasons, on the page and as files."""

from fastapi import APIRouter, Response

from clearing.documents.fields import Label, Name
from clearing.documents.result import Award
from freqclear.auctions import gate
from freqclear.console.rendering import page
from freqclear.console.visits import Keyed
from freqclear.files import export
from freqclear.offers import exclusions
from freqclear.results.views import Filter, ResultView
from freqclear.store.paging import Slice
from freqclear.web.replies import Wanted, download

routes = APIRouter(prefix="/auctions/{auction_id}")

_PAGE = 100


@routes.get("/awards")
def awards(
    call: Keyed,
    auction_id: Name,
    form: Wanted,
    provider: Label = "",
    period: Label = "",
    show: Label = "",
    cursor: str | None = None,
) -> Response:
    filters: dict[str, Filter] = {"provider": provider or None, "period": period or None}
    filters["won"] = {"winners": True, "losers": False}.get(show)
    with call.reading() as connection:
        result = ResultView.published(connection, call.caller, auction_id)
        if form != "json":
            return download(export.awards_table(result.parsed(Award, "awards", **filters)), form)
        found = result.documents("awards", Slice(_PAGE, cursor), **filters)
        auction = gate.find(connection, auction_id)
        excluded = exclusions.listing(connection, call.caller, auction_id, None).items
    rows = list(map(Award.model_validate_json, found.items))
    values = {"auction": auction, "awards": rows, "exclusions": excluded}
    return page(call.request, "awards", cursor=found.next_cursor, **values)
