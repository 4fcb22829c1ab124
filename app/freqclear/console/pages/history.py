"""The history pages: who did what and when, and what each event changed."""

import datetime as dt
import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Annotated, Any, Literal, NamedTuple, get_args

import sqlalchemy as sa
from fastapi import APIRouter, Query, Response
from pydantic import BaseModel, TypeAdapter

from clearing.delivery.outages import Outage
from clearing.documents.fields import Document, Label, Name
from clearing.documents.periods import DailyPeriods, Date, Forecast, Period
from clearing.documents.products import AnyProduct, CurvePoint
from clearing.documents.requirements import Requirement
from clearing.documents.service_offers import ServiceOffer
from clearing.documents.terms import Grid, Rules
from clearing.documents.upgrade import STORED
from clearing.report.labels import code_label, format_number, price_unit, volume_unit
from freqclear.actions.offers import read_auction
from freqclear.console import formatting
from freqclear.console.formatting import term_label, term_value
from freqclear.console.inputs import Input, input_text
from freqclear.console.rendering import render
from freqclear.console.sessions import SignedIn
from freqclear.console.terms_inputs import CLEAR_AT_GATE, LARGEST_UNIT, terms_inputs, timing_inputs
from freqclear.db.paging import PageRequest
from freqclear.files.errors import abbreviate_list
from freqclear.market import auctions, history, schedules
from freqclear.market.auctions import Auction
from freqclear.market.changes import FlatTerms, find_differences
from freqclear.market.forecasts import Figures, flatten_forecast
from freqclear.market.history import Action, BeforeAndAfter, Event, Json
from freqclear.market.order_book import parse_offers
from freqclear.market.qualification import OmittedPermission, Qualification
from freqclear.market.schedule_documents import Plan, figures_by_period
from freqclear.web.calls import Call

routes = APIRouter()

_PAGE_SIZE = 50
_ALL_BUT_OFFERS = "all-but-offers"
_MAX_RECORD_CHARS = 4_000
_ALL_DIGITS = 15
_INPUTS = {
    each.field: each
    for each in (*timing_inputs(), *terms_inputs(DailyPeriods), CLEAR_AT_GATE, LARGEST_UNIT)
}
_PRODUCTS = TypeAdapter(dict[str, AnyProduct])

Texts = dict[str, str]
"""The values of a document as text, by the labels of their inputs."""


class _Filters(Document, extra="ignore"):
    """The query of a history page. Each filter may be empty, as a form sends empty inputs too."""

    auction: Label = ""
    provider: Label = ""
    person: Label = ""
    offer: Label = ""
    action: Action | Literal["", "all-but-offers"] = ""
    until: Date | Literal[""] = ""
    cursor: str | None = None


Filters = Annotated[_Filters, Query()]


class _Place(NamedTuple):
    """The auction or the schedule of an event."""

    name: str = ""
    path: str = ""
    currency: str = ""
    """Empty for a schedule, which may have had another currency at the time of the event."""


@routes.get("/history")
def show_history(call: SignedIn, filters: Filters) -> Response:
    if filters.auction:
        return show_auction_history(call, filters.auction, filters)
    return _render_history(call, filters, None)


@routes.get("/auctions/{auction_id}/history")
def show_auction_history(call: SignedIn, auction_id: Name, filters: Filters) -> Response:
    return _render_history(call, filters, read_auction(call, auction_id))


def _render_history(call: Call, filters: _Filters, auction: Auction | None) -> Response:
    zone = auction.terms.local(auction.created_at).tzinfo if auction else dt.UTC
    next_day = filters.until + dt.timedelta(days=1) if filters.until else None
    with call.reading() as connection:
        found = history.list_newest_first(
            connection,
            call.caller,
            PageRequest(_PAGE_SIZE, filters.cursor),
            before=dt.datetime.combine(next_day, dt.time(), zone) if next_day else None,
            with_offers=filters.action != _ALL_BUT_OFFERS,
            auction=auction.id if auction else None,
            provider=filters.provider or None,
            person=filters.person.strip() or None,
            offer=filters.offer or None,
            action=None if filters.action in ("", _ALL_BUT_OFFERS) else filters.action,
        )
        events = [history.credit_correction_author(connection, event) for event in found.items]
        versions = history.replay_events(connection, events)
        places = {key: _find_place(connection, *key) for key in set(map(_place_key, events))}
    rows = [
        (_describe_event(event, each, zone, place.currency), place)
        for event, each in zip(events, versions, strict=True)
        for place in [places[_place_key(event)]]
    ]
    actions = {each: formatting.action_text(each) for each in get_args(Action)}
    return render(
        call.request,
        "history",
        auction=auction,
        zone=zone,
        rows=rows,
        cursor=found.next_cursor,
        actions={"": "Everything", _ALL_BUT_OFFERS: "Everything but offers", **actions},
    )


def _place_key(event: Event) -> tuple[str | None, str | None]:
    return event.auction, None if event.auction else (event.document or {}).get("schedule")


def _find_place(
    connection: sa.Connection, auction_id: str | None, schedule_id: str | None
) -> _Place:
    if auction_id:
        terms = auctions.find_auction(connection, auction_id).terms
        return _Place(terms.name or auction_id, f"/auctions/{auction_id}/history", terms.currency)
    if schedule_id:
        name = schedules.find_schedule(connection, schedule_id).plan.name
        return _Place(name, f"/schedules/{schedule_id}")
    return _Place()


# The rest describes what each event changed, with the labels that the forms use.


class Line(NamedTuple):
    """One value that changed."""

    label: str
    before: str
    after: str


@dataclass(frozen=True)
class Entry:
    """One event, ready for the page."""

    event: Event
    summary: str
    changes: list[Line]
    values: list[tuple[str, str]]
    """The labelled values of something that was created or withdrawn, in place of changes."""

    @property
    def record(self) -> str:
        text = json.dumps(self.event.document, ensure_ascii=False)
        if len(text) <= _MAX_RECORD_CHARS:
            return text
        return (
            f"{text[:_MAX_RECORD_CHARS]} \N{HORIZONTAL ELLIPSIS} (the API's history has the rest)"
        )


def _describe_event(
    event: Event, versions: BeforeAndAfter | None, zone: dt.tzinfo | None, currency: str
) -> Entry:
    """Times are written in `zone`, and an offer's prices in `currency`."""
    if versions is None:
        lines = list(_recorded_changes(event.document or {}))
        return Entry(event, _summarise(event, {}), lines, [])
    subject, before, after = versions
    if subject == "auction":
        lines = _auction_changes(before or {}, after or {}, zone)
    elif subject == "schedule":
        lines = _schedule_changes(before, after)
    elif subject == "offer":
        lines = _changed_lines(_offer_texts(before, currency), _offer_texts(after, currency))
    else:
        lines = _changed_lines(_qualification_texts(before), _qualification_texts(after))
    summary = _summarise(event, after or before or {})
    if before and after:
        is_edit = event.action.endswith(("_changed", "_updated", "_qualified"))
        return Entry(event, "Nothing changed" if is_edit and not lines else summary, lines, [])
    return Entry(event, summary, [], [(x.label, x.after if after else x.before) for x in lines])


def _summarise(event: Event, subject: Json) -> str:
    """Give the few facts that a reader scans for. `subject` is what the event changed."""
    document = event.document or {}
    if event.offer and subject:
        kind, volume = subject["kind"], subject.get("max_mw", subject.get("max_mws"))
        size = "" if volume is None else f"{format_number(volume, 9)} {volume_unit(kind)} of "
        return f"{size}{code_label(kind)} at {format_number(subject.get('price'), 9)}"
    match event.action:
        case "schedule_created" | "schedule_changed":
            return f"{document['name']}{', paused' * document['paused']}"
        case "day_opened" | "standing_offers_refused":
            return str(document["date"])
        case "day_not_opened":
            return f"{document['date']}: {document['error']}"
        case "personal_key_issued" | "personal_key_revoked":
            return f"{document['name']}, {document['role']}"
        case "what_if_started":
            return str(document.get("name", ""))
        case "clearing_started" if shares := document.get("counted_shares"):
            counted = [f"{name} at {format_number(share)}" for name, share in shares.items()]
            return f"Response counted: {abbreviate_list(counted)}"
        case "frequency_uploaded" | "metering_uploaded":
            offers = f" for {abbreviate_list(document['offers'])}" if document["offers"] else ""
            return f"{document['recording']['rows']:,} readings{offers}"
        case "assessment_closed" if unrecorded := document.get("unrecorded"):
            return f"Accepted gaps in the frequency, in {abbreviate_list(unrecorded)}"
        case "assessment_corrected":
            return "{subject}: {reason}".format(**document["cause"])
        case "loss_removed":
            return str(document["loss"])
    return _summarise_cover(event) or str(document.get("reason") or document.get("error") or "")


def _summarise_cover(event: Event) -> str:
    """The summary of an outage or a top-up. It is empty for any other event."""
    document = event.document or {}
    if event.action == "top_up_opened":
        return f"For {abbreviate_list(document['periods'])}"
    if event.action not in ("outage_declared", "outage_taken_back"):
        return ""
    outage = Outage.model_validate(document, extra="ignore")
    left = f"{formatting.availability_text(outage)} available in {abbreviate_list(outage.periods)}"
    return f"{left}: {outage.reason}" if outage.reason else left


def _recorded_changes(document: Json) -> Iterator[Line]:
    """List the changes that the event of a what-if or a correction records itself."""
    for each in document.get("changes", []):
        where = f", in {abbreviate_list(each['periods'])}" if each.get("periods") else ""
        label = term_label(each["field"]) + where
        yield Line(label, term_value(each["before"]), term_value(each["after"]))
    states = "in the clearing", "excluded"
    for field, (before, after) in (("reinstated", states[::-1]), ("excluded", states)):
        for each in document.get(field, []):
            which = f"Offer {each['offer']}" if each.get("offer") else "Every offer"
            yield Line(f"{which} of {each['provider']}", before, after)


def _auction_changes(before: Json, after: Json, zone: dt.tzinfo | None) -> list[Line]:
    def figures(auction: Json, other: Json) -> dict[str, Figures]:
        """Parse only the periods that differ, as there may be over a thousand."""
        others = {each["id"]: each for each in other.get("periods", [])}
        changed = (each for each in auction.get("periods", []) if each != others.get(each["id"]))
        return {
            x["id"]: flatten_forecast(Period.model_validate(x, context=STORED)) for x in changed
        }

    by_period = _changed_lines_by_period(
        figures(before, after), figures(after, before), len(after["periods"])
    )
    return _changed_lines(_auction_texts(before, zone), _auction_texts(after, zone)) + by_period


def _auction_texts(auction: Json, zone: dt.tzinfo | None) -> Texts:
    if not auction:
        return {}
    closure = auction.get("gate_closure")
    own = {name: auction.get(name) for name in ("name", "currency", "time_zone", "zones")}
    own["gate_closure"] = closure and dt.datetime.fromisoformat(closure).astimezone(zone)
    own |= {flag: auction.get(flag, False) for flag in ("clear_at_gate", "publish_book")}
    stated = auction.get("requirements", [])
    return _texts(own) | _terms_texts(
        Grid.model_validate(auction["grid"], context=STORED),
        Rules.model_validate(auction["rules"], context=STORED),
        _PRODUCTS.validate_python(auction.get("products", {}), context=STORED),
        [Requirement.model_validate(each, context=STORED) for each in stated],
    )


def _terms_texts(
    grid: Grid, rules: Rules, products: Mapping[str, BaseModel], requirements: list[Requirement]
) -> Texts:
    texts = _texts(dict(grid) | dict(rules) | {"performance": None})
    texts |= _texts(dict(rules.performance or ()), "Assessing delivery")
    for name, product in products.items():
        texts |= _texts(dict(product), f"Product {name}")
    for each in requirements:
        texts |= _texts(dict(each) | {"id": None}, f"Requirement {each.id}")
    return texts


def _schedule_changes(before: Json | None, after: Json | None) -> list[Line]:
    (old, old_figures), (new, new_figures) = map(_schedule_texts, (before, after))
    by_period = _changed_lines_by_period(
        old_figures, new_figures, len(new_figures), "the whole day's"
    )
    return _changed_lines(old, new) + by_period


def _schedule_texts(schedule: Json | None) -> tuple[Texts, dict[str, Figures]]:
    """Return a schedule's settings, and each period's overrides of the whole day's forecast."""
    if schedule is None:
        return {}, {}
    stated = {name: value for name, value in schedule.items() if name in Plan.model_fields}
    plan = Plan.model_validate(stated, context=STORED)
    template, day = plan.template, plan.template.periods
    day_layout = {name: value for name, value in day if name not in Forecast.model_fields}
    own = {"template": None, "currency": template.currency, "zones": template.zones}
    texts = _texts(dict(plan) | own | day_layout)
    texts |= {term_label(name): _text(value) for name, value in flatten_forecast(day).items()}
    texts |= _terms_texts(template.grid, template.rules, template.products, template.requirements)
    return texts, figures_by_period(template.forecasts, day)


def _offer_texts(document: Json | None, currency: str) -> Texts:
    if document is None:
        return {}
    (offer,) = parse_offers([json.dumps(document)])
    named_elsewhere = dict.fromkeys(("id", "provider", "response", "counted_share"))
    per = price_unit(offer.kind, currency)
    texts = _texts(dict(offer) | named_elsewhere | {"periods": offer.periods or "all"}, "", per)
    for number, each in enumerate([] if isinstance(offer, ServiceOffer) else offer.responses, 1):
        fields = dict(each) | named_elsewhere
        texts |= _texts(fields, f"Response {number}", price_unit("response", currency))
    return texts


def _qualification_texts(document: Json | None) -> Texts:
    if document is None:
        return {}
    texts: Texts = {}
    for name, limit in Qualification.from_stored(json.dumps(document)):
        shown = "not given" if isinstance(limit, OmittedPermission) else limit
        texts |= _texts({name: "no limit" if limit is None else "none" if shown == [] else shown})
    return texts


def _changed_lines(before: Texts, after: Texts) -> list[Line]:
    changed = (label for label in before | after if before.get(label) != after.get(label))
    return [Line(label, before.get(label, "none"), after.get(label, "none")) for label in changed]


def _changed_lines_by_period(
    before: dict[str, Figures], after: dict[str, Figures], count: int, absent: str = "none"
) -> list[Line]:
    """Periods in which a figure changed alike share a line. There are `count` periods in all."""
    versions: list[FlatTerms] = [
        {(name, id): value for id, figures in each.items() for name, value in figures.items()}
        for each in (before, after)
    ]
    lines = []
    for name, values, ids in sorted(find_differences(*versions), key=lambda x: term_label(x.field)):
        where = "every period" if len(ids) == count else abbreviate_list(ids)
        texts = (absent if value is None else _text(value) for value in values)
        lines.append(Line(f"{term_label(name)}, in {where}", *texts))
    return lines


def _texts(fields: Mapping[str, Any], whose: str = "", price_unit: str = "") -> Texts:
    """Label the fields that have a value. `whose` starts each label: `Product fast, delay (s)`."""
    texts = {}
    for name, value in fields.items():
        if value not in (None, "", [], {}):
            own = _INPUTS.get(name, Input(name))
            own = replace(own, custom_unit=price_unit) if name in ("price", "final_price") else own
            label = own.label_with_unit()
            texts[f"{whose}, {label[0].lower()}{label[1:]}" if whose else label] = _text(value)
    return texts


def _text(value: Any) -> str:
    match value:
        case float():
            return format_number(value, _ALL_DIGITS)
        case dt.datetime():
            return formatting.format_time(value)
        case dt.time():
            return f"{value:%H:%M}"
        case BaseModel():  # A step, a rung of a ladder or a cold start.
            return " at ".join(_text(each) for _, each in value if each is not None)
        case [CurvePoint(), *_]:
            return input_text({input_text(each.deviation_hz): each.share for each in value})
        case [BaseModel() | float(), *_]:
            return "; ".join(map(_text, value))
        case list():
            return input_text(list(map(input_text, value)))
    return input_text(value)
