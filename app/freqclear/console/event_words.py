"""How the history's events read on a page: what each changed, in the words of the forms."""

import datetime as dt
import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from pydantic import BaseModel, TypeAdapter

from clearing.documents.clocks import STORED
from clearing.documents.offers import ServiceOffer
from clearing.documents.periods import DailyPeriods, Forecast, Period
from clearing.documents.products import AnyProduct, CurvePoint
from clearing.documents.requirements import Requirement
from clearing.documents.terms import Grid, Rules
from freqclear.auctions.forecasts import Figures, figures_of
from freqclear.console import formats
from freqclear.console.inputs import Input, as_text
from freqclear.console.market_inputs import CLEAR_AT_GATE, LARGEST_UNIT, terms_inputs, timing_inputs
from freqclear.console.term_forms import setting, term_label
from freqclear.files.notices import listed
from freqclear.history.events import Event
from freqclear.history.versions import Json, Versions
from freqclear.labels import figure, words
from freqclear.offers.stored import parsed
from freqclear.providers.qualification import LeftOut, Qualification
from freqclear.schedules.documents import Plan
from freqclear.schedules.templates import own_figures

Texts = dict[str, str]
"""A document's values, by the labels of their inputs."""

_ACTIONS = {
    "provider_registered": "Registered a provider",
    "provider_qualified": "Changed a qualification",
    "key_rotated": "Replaced a provider's shared key",
    "key_revoked": "Revoked a provider's shared key",
    "personal_key_issued": "Issued a key",
    "personal_key_revoked": "Revoked a key",
    "auction_created": "Created the auction",
    "auction_changed": "Changed the auction",
    "forecasts_updated": "Updated the forecasts",
    "requirements_updated": "Updated the requirements",
    "loss_removed": "Removed a loss",
    "auction_cancelled": "Cancelled the auction",
    "offer_submitted": "Submitted an offer",
    "offer_replaced": "Changed an offer",
    "offer_withdrawn": "Withdrew an offer",
    "what_if_started": "Started a what-if",
    "what_if_done": "Finished a what-if",
    "clearing_started": "Started the clearing",
    "clearing_done": "Published the result",
    "clearing_failed": "Failed to clear",
    "correction_started": "Started a correction",
    "correction_done": "Published a corrected result",
    "result_corrected": "Corrected the result",
    "gate_closed": "Closed the gate",
    "late_attempt": "Tried to change offers after the gate",
    "books_changed": "Sent several providers' offers",
    "exclusion_added": "Excluded from the clearing",
    "exclusion_lifted": "Lifted an exclusion",
    "history_chained": "Chained the earlier history",
    "schedule_created": "Created a schedule",
    "schedule_changed": "Changed a schedule",
    "schedule_ended": "Ended a schedule",
    "day_opened": "Opened a schedule's day",
    "day_not_opened": "Could not open a schedule's day",
    "standing_offer_submitted": "Submitted a standing offer",
    "standing_offer_replaced": "Changed a standing offer",
    "standing_offer_withdrawn": "Withdrew a standing offer",
    "standing_offers_refused": "Left out standing offers",
}
_LONGEST_RECORD = 4_000
_ALL_DIGITS = 15
_INPUTS = {
    each.name.rpartition(".")[2]: each
    for each in (*timing_inputs(), *terms_inputs(DailyPeriods), CLEAR_AT_GATE, LARGEST_UNIT)
}
_PRODUCTS = TypeAdapter(dict[str, AnyProduct])


class Line(NamedTuple):
    label: str
    before: str
    after: str


@dataclass(frozen=True)
class Entry:
    """One event, ready for the page."""

    event: Event
    gist: str
    changes: list[Line]
    values: list[tuple[str, str]]
    """Of what it made or withdrew, which has no other version to compare with."""

    @property
    def record(self) -> str:
        text = json.dumps(self.event.document, ensure_ascii=False)
        if len(text) <= _LONGEST_RECORD:
            return text
        return f"{text[:_LONGEST_RECORD]} \N{HORIZONTAL ELLIPSIS} (the API's history has the rest)"


def action_text(action: str) -> str:
    return _ACTIONS.get(action) or words(action).capitalize()


def entry(event: Event, versions: Versions | None, zone: dt.tzinfo | None, currency: str) -> Entry:
    """`zone` is that of the page's times, and `currency` that of an offer's prices."""
    if versions is None:
        return Entry(event, _gist(event, {}), list(_asked_for(event.document or {})), [])
    subject, before, after = versions
    if subject == "auction":
        lines = _of_auction(before or {}, after or {}, zone)
    elif subject == "schedule":
        lines = _of_schedule(before, after)
    elif subject == "offer":
        lines = _differing(_offer_texts(before, currency), _offer_texts(after, currency))
    else:
        lines = _differing(_qualification_texts(before), _qualification_texts(after))
    gist = _gist(event, after or before or {})
    if before and after:
        is_idle = not lines and event.action.endswith(("_changed", "_updated", "_qualified"))
        return Entry(event, "Nothing changed" if is_idle else gist, lines, [])
    return Entry(event, gist, [], [(x.label, x.after if after else x.before) for x in lines])


def _gist(event: Event, subject: Json) -> str:
    """The few facts that a reader scans for."""
    document = event.document or {}
    if event.offer and subject:
        kind, volume = subject["kind"], subject.get("max_mw", subject.get("max_mws"))
        size = "" if volume is None else f"{figure(volume, 9)} {formats.unit(kind)} of "
        return f"{size}{words(kind)} at {figure(subject.get('price'), 9)}"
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
        case "loss_removed":
            return str(document["loss"])
    return str(document.get("reason") or document.get("error") or "")


def _asked_for(document: Json) -> Iterator[Line]:
    """A what-if and a correction record their own changes."""
    for each in document.get("changes", []):
        where = f", in {listed(each['periods'])}" if each.get("periods") else ""
        label = term_label(each["field"]) + where
        yield Line(label, setting(each["before"]), setting(each["after"]))
    states = "in the clearing", "excluded"
    for field, (before, after) in (("reinstated", states[::-1]), ("excluded", states)):
        for each in document.get(field, []):
            which = f"Offer {each['offer']}" if each.get("offer") else "Every offer"
            yield Line(f"{which} of {each['provider']}", before, after)


def _of_auction(before: Json, after: Json, zone: dt.tzinfo | None) -> list[Line]:
    def figures(auction: Json, other: Json) -> dict[str, Figures]:
        """Only of the periods that differ, as there may be over a thousand."""
        others = {each["id"]: each for each in other.get("periods", [])}
        changed = (each for each in auction.get("periods", []) if each != others.get(each["id"]))
        return {x["id"]: figures_of(Period.model_validate(x, context=STORED)) for x in changed}

    by_period = _by_period(figures(before, after), figures(after, before), len(after["periods"]))
    return _differing(_auction_texts(before, zone), _auction_texts(after, zone)) + by_period


def _auction_texts(auction: Json, zone: dt.tzinfo | None) -> Texts:
    if not auction:
        return {}
    closure = auction.get("gate_closure")
    own = {name: auction.get(name) for name in ("name", "currency", "time_zone", "zones")}
    own["gate_closure"] = closure and dt.datetime.fromisoformat(closure).astimezone(zone)
    own["clear_at_gate"] = auction.get("clear_at_gate", False)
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
    texts = _texts(dict(grid) | dict(rules))
    for name, product in products.items():
        texts |= _texts(dict(product), f"Product {name}")
    for each in requirements:
        texts |= _texts(dict(each) | {"id": None}, f"Requirement {each.id}")
    return texts


def _of_schedule(before: Json | None, after: Json | None) -> list[Line]:
    (old, old_figures), (new, new_figures) = map(_schedule_texts, (before, after))
    by_period = _by_period(old_figures, new_figures, len(new_figures), "the whole day's")
    return _differing(old, new) + by_period


def _schedule_texts(schedule: Json | None) -> tuple[Texts, dict[str, Figures]]:
    """Its settings, and the figures that each period has in place of the whole day's."""
    if schedule is None:
        return {}, {}
    stated = {name: value for name, value in schedule.items() if name in Plan.model_fields}
    plan = Plan.model_validate(stated, context=STORED)
    template, day = plan.template, plan.template.periods
    cut = {name: value for name, value in day if name not in Forecast.model_fields}
    own = {"template": None, "currency": template.currency, "zones": template.zones}
    texts = _texts(dict(plan) | own | cut)
    texts |= {term_label(name): _text(value) for name, value in figures_of(day).items()}
    texts |= _terms_texts(template.grid, template.rules, template.products, template.requirements)
    return texts, own_figures(template.forecasts, day)


def _offer_texts(document: Json | None, currency: str) -> Texts:
    if document is None:
        return {}
    (offer,) = parsed([json.dumps(document)])
    named_elsewhere = dict.fromkeys(("id", "provider", "response"))
    per = formats.price_unit(offer.kind, currency)
    texts = _texts(dict(offer) | named_elsewhere | {"periods": offer.periods or "all"}, "", per)
    for number, each in enumerate([] if isinstance(offer, ServiceOffer) else offer.responses, 1):
        texts |= _texts(dict(each), f"Response {number}", formats.price_unit("response", currency))
    return texts


def _qualification_texts(document: Json | None) -> Texts:
    if document is None:
        return {}
    texts: Texts = {}
    for name, limit in Qualification.from_stored(json.dumps(document)):
        absent = "no limit" if limit is None else "not given" if isinstance(limit, LeftOut) else ""
        texts |= _texts({name: absent or ("none" if limit == [] else limit)})
    return texts


def _differing(before: Texts, after: Texts) -> list[Line]:
    changed = (label for label in before | after if before.get(label) != after.get(label))
    return [Line(label, before.get(label, "none"), after.get(label, "none")) for label in changed]


def _by_period(
    before: dict[str, Figures], after: dict[str, Figures], count: int, absent: str = "none"
) -> list[Line]:
    """Periods in which a figure changed alike share a line. There are `count` periods in all."""
    alike: dict[Line, list[str]] = {}
    for id in before | after:
        old, new = before.get(id, {}), after.get(id, {})
        for name in old | new:
            if old.get(name) != new.get(name):
                texts = (_text(each[name]) if name in each else absent for each in (old, new))
                alike.setdefault(Line(term_label(name), *texts), []).append(id)
    where = {line: "every period" if len(x) == count else listed(x) for line, x in alike.items()}
    in_order = sorted(alike, key=lambda line: line.label)
    return [line._replace(label=f"{line.label}, in {where[line]}") for line in in_order]


def _texts(fields: Mapping[str, Any], whose: str = "", price_unit: str = "") -> Texts:
    """Those that have a value. `whose` starts each label, as in `Product fast, delay (s)`."""
    texts = {}
    for name, value in fields.items():
        if value not in (None, "", [], {}):
            own = _INPUTS.get(name, Input(name))
            own = replace(own, own_unit=price_unit) if name in ("price", "final_price") else own
            label = f"{whose}, {own.label[0].lower()}{own.label[1:]}" if whose else own.label
            texts[label + (f" ({own.unit})" if own.unit else "")] = _text(value)
    return texts


def _text(value: Any) -> str:
    match value:
        case float():
            return figure(value, _ALL_DIGITS)
        case dt.datetime():
            return formats.moment(value)
        case dt.time():
            return f"{value:%H:%M}"
        case BaseModel():  # A step, a rung of a ladder or a cold start.
            return " at ".join(_text(each) for _, each in value if each is not None)
        case [CurvePoint(), *_]:
            return as_text({as_text(each.deviation_hz): each.share for each in value})
        case [BaseModel() | float(), *_]:
            return "; ".join(map(_text, value))
        case list():
            return as_text(list(map(as_text, value)))
    return as_text(value)
