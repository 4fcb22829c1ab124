"""Routes for schedules and their standing offers."""

from datetime import date
from typing import Annotated

import sqlalchemy as sa
from fastapi import APIRouter, Query, Response

from clearing.documents.fields import Name
from clearing.documents.offers import Offer
from freqclear.actions.offers import Submission
from freqclear.api.offers import Offers, Whose, add_to_book, list_book, replace_book
from freqclear.db.paging import Page
from freqclear.market import schedule_changes, schedules, standing_offers
from freqclear.market.book_changes import BookChange
from freqclear.market.order_book import OrderBook
from freqclear.market.schedule_documents import (
    NewSchedule,
    Refusal,
    ScheduleChange,
    ScheduleDetail,
    ScheduleSummary,
    Withdrawal,
)
from freqclear.market.scheduler import open_due_days
from freqclear.web.bodies import Body, OfferOptions, ReplacingOfferOptions
from freqclear.web.calls import Anyone, InOwnTurn, Keyed, Operator
from freqclear.web.openapi import FILE_RESPONSES, describe_request
from freqclear.web.replies import (
    Listing,
    Paging,
    RequestedFormat,
    etag,
    page_reply,
    reply,
    require_unchanged,
    with_notices,
)

schedule_routes = APIRouter(prefix="/v1", tags=["schedules"])

_ONE = "/schedules/{schedule}"
_OPEN_DAYS = "Also change open auctions: forecasts, limits, rules, requirements and clear_at_gate."


@schedule_routes.post(
    "/schedules",
    status_code=201,
    response_model=ScheduleDetail,
    openapi_extra=describe_request(NewSchedule, retry=True),
)
def create_schedule(call: Operator, body: Body) -> Response:
    """A market that opens an auction every day. Days that are due open at once."""

    def store(connection: sa.Connection) -> Response:
        new = schedule_changes.create_schedule(connection, call.caller, call.settings, body.json())
        return _schedule_reply(new, 201)

    response = call.write(store, body.data)
    schedule_id = response.headers["location"].rpartition("/")[2]
    open_due_days(call.service.database, call.settings, schedule_id)
    return response


@schedule_routes.get("/schedules", response_model=Listing[ScheduleDetail])
def list_schedules(call: Operator, wanted: Paging) -> Response:
    """Newest first, with their templates."""
    with call.reading() as connection:
        page = schedules.list_schedules(connection, wanted)
    return page_reply(call.request, Page([each.detail() for each in page.items], page.next_cursor))


@schedule_routes.get("/timetable", response_model=Listing[ScheduleSummary])
def list_timetable(call: Anyone, wanted: Paging) -> Response:
    """When each schedule opens and closes its auctions. It never shows a template."""
    with call.reading() as connection:
        page = schedules.list_schedules(connection, wanted)
    return page_reply(call.request, Page([each.summary() for each in page.items], page.next_cursor))


@schedule_routes.get(_ONE, response_model=ScheduleDetail)
def get_schedule(call: Operator, schedule: Name) -> Response:
    """`GET /v1/auctions?schedule=` lists the days that it has opened."""
    with call.reading() as connection:
        return _schedule_reply(schedules.find_schedule(connection, schedule))


@schedule_routes.patch(
    _ONE,
    response_model=ScheduleDetail,
    openapi_extra=describe_request(ScheduleChange, retry=True, match=True),
)
def change_schedule(
    call: Operator,
    schedule: Name,
    body: Body,
    open_days: Annotated[bool, Query(description=_OPEN_DAYS)] = False,
) -> Response:
    """Change, pause or resume it with a JSON merge patch."""

    def store(connection: sa.Connection) -> Response:
        old = schedules.find_schedule(connection, schedule, lock=True)
        require_unchanged(call.request.headers.get("if-match"), [old.plan_json])
        edit = schedule_changes.ScheduleEdit.of_patch(
            old, body.json(), date.min if open_days else None
        )
        notices: list[str] = []
        new = schedule_changes.change_schedule(
            connection, call.caller, call.settings, old, edit, notices.append
        )
        return with_notices(_schedule_reply(new), notices)

    response = call.write(store, body.data)
    open_due_days(call.service.database, call.settings, schedule)
    return response


@schedule_routes.delete(_ONE, response_model=ScheduleDetail)
def end_schedule(call: Operator, schedule: Name) -> Response:
    """It opens no more days. Its open auctions still clear, and its records are kept."""
    with call.writing() as connection:
        return _schedule_reply(schedule_changes.end_schedule(connection, call.caller, schedule))


@schedule_routes.get(f"{_ONE}/offers", response_model=Offers, responses=FILE_RESPONSES)
def list_standing_offers(
    call: Keyed, schedule: Name, wanted: Paging, form: RequestedFormat, provider: Whose = None
) -> Response:
    """By provider and id. A provider sees only its own. A file can be sent back as it is."""
    return list_book(call, OrderBook.of_schedule(schedule), wanted, form, provider=provider)


@schedule_routes.post(
    f"{_ONE}/offers",
    status_code=201,
    response_model=Offers,
    openapi_extra=describe_request(Offer | list[Offer], table=OfferOptions, retry=True),
)
def submit_standing_offers(call: Keyed, schedule: Name, _: InOwnTurn, body: Body) -> Response:
    """One provider's offers, which enter each auction that the schedule opens from now on."""
    return add_to_book(call, OrderBook.of_schedule(schedule), body)


@schedule_routes.put(
    f"{_ONE}/offers",
    response_model=Offers,
    openapi_extra=describe_request(
        list[Offer], table=ReplacingOfferOptions, retry=True, match=True
    ),
)
def replace_standing_offers(call: Keyed, schedule: Name, _: InOwnTurn, body: Body) -> Response:
    """Put these in place of all of one provider's. An empty list withdraws them all."""
    return replace_book(call, OrderBook.of_schedule(schedule), body)


@schedule_routes.delete(
    _ONE + "/offers/{offer:path}",
    status_code=204,
    responses={200: {"model": Withdrawal, "description": "With `notices=true`."}},
    openapi_extra=describe_request(retry=True),
)
def withdraw_standing_offer(
    call: Keyed,
    schedule: Name,
    offer: Name,
    _: InOwnTurn,
    provider: Whose = None,
    notices: Annotated[bool, Query(description="Reply with the days that keep it.")] = False,
) -> Response:
    """It stays in the auctions that it has already entered."""

    def respond(change: BookChange) -> Response:
        days = Withdrawal(notices=list(change.missed_days))
        return reply(days) if notices else Response(status_code=204)

    book, provider = OrderBook.of_schedule(schedule), call.caller.choose_provider(provider)
    return Submission(call, book, provider).withdraw(offer, respond)


@schedule_routes.get(f"{_ONE}/refusals", response_model=Listing[Refusal])
def list_refusals(call: Keyed, schedule: Name, wanted: Paging) -> Response:
    """The days that some of a provider's standing offers did not enter, and why. Newest first."""
    with call.reading() as connection:
        schedules.find_schedule(connection, schedule)
        page = standing_offers.list_refusals(connection, call.caller, wanted, schedule)
    return page_reply(call.request, page)


def _schedule_reply(schedule: schedules.Schedule, status: int = 200) -> Response:
    """The ETag covers only the plan, so the opening of a day spoils nobody's edit."""
    headers = {"ETag": etag([schedule.plan_json])}
    if status == 201:
        headers["Location"] = f"/v1/schedules/{schedule.id}"
    return reply(schedule.detail(), status, headers)
