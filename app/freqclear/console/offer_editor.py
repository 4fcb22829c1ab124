"""The form and the page of one offer, in an auction or among a schedule's standing offers."""

from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, get_args

from fastapi import Response

from clearing.documents.energy_offers import PER_UNIT_FIELDS, GeneratorOffer, UnitResponse
from clearing.documents.offers import Offer
from clearing.documents.service_offers import ServiceOffer
from clearing.documents.terms import Terms
from clearing.report.labels import code_label, price_unit
from freqclear.access.callers import Caller
from freqclear.console import edit_conflicts
from freqclear.console.edit_conflicts import Subject
from freqclear.console.inputs import (
    Form,
    Input,
    RepeatedGroup,
    inputs_of,
    read_figures,
    read_steps,
    write_figures,
)
from freqclear.console.rendering import redirect, render
from freqclear.console.sessions import Post
from freqclear.errors import RequestError
from freqclear.files.columns import union_members
from freqclear.files.periods import PeriodIndex
from freqclear.market import offer_input, order_book
from freqclear.market.auctions import Auction
from freqclear.market.offer_checks import Precondition
from freqclear.market.offer_input import SubmittedOffer
from freqclear.market.qualification import OfferKind
from freqclear.market.schedules import Schedule
from freqclear.web.calls import Call

# MERGED: The form of one offer, of any kind.


RESPONSES = RepeatedGroup("response", most=20, identity=("product", "delay_s", "delivery_time_s"))

_MODELS = {get_args(m.model_fields["kind"].annotation)[0]: m for m in union_members(Offer)}
_LAST = {"periods", "block", "parent", "exclusive_group", "shared_capacity", "together"}
_SPARE_RESPONSES = 3


def _build_form(caller: Caller, terms: Terms, kind: str, responses: int, *, is_new: bool) -> Form:
    """`responses` is how many a unit has. The form has room for more."""
    hidden = {"kind"}
    hidden |= {"id", "provider"} if not is_new else set() if caller.is_operator else {"provider"}
    model = _MODELS[kind]
    own = (x for x in inputs_of(model) if x.name not in hidden and "." not in x.name)
    inputs = sorted(_adapt_inputs(own, terms, kind), key=lambda each: each.name in _LAST)
    if RESPONSES.stem in model.model_fields:
        of_one = _adapt_inputs(inputs_of(UnitResponse), terms, "response")
        product_first = sorted(of_one, key=lambda each: each.name != "product")
        inputs += RESPONSES.inputs(product_first, responses + _SPARE_RESPONSES)
    return Form(inputs, is_offer=True)


def _fill_form(caller: Caller, terms: Terms, offer: Offer) -> Form:
    responses = [] if isinstance(offer, ServiceOffer) else [x.model_dump() for x in offer.responses]
    shown = offer.model_dump() | RESPONSES.spread(responses)
    shown["periods"] = offer.periods and PeriodIndex(terms).written(offer.periods)
    if isinstance(offer, GeneratorOffer):
        shown["ladder"] = write_figures((rung.above_mw, rung.price) for rung in offer.ladder)
        shown["cold_starts"] = write_figures((each.off_h, each.cost) for each in offer.cold_starts)
        shown |= {
            x: write_figures(shown[x]) for x in PER_UNIT_FIELDS if isinstance(shown.get(x), list)
        }
    return _build_form(caller, terms, offer.kind, len(responses), is_new=False).show(shown)


def _read_form(form: Form, kind: str) -> dict[str, Any]:
    document = form.read()
    if responses := RESPONSES.take(document):
        document["response"] = responses if len(responses) > 1 else responses[0]
    return document | {"kind": kind}


def _adapt_inputs(inputs: Iterable[Input], terms: Terms, kind: str) -> Iterator[Input]:
    """With the auction's own choices, units and examples."""
    losses = {name for x in terms.periods for name in (*x.losses_mw, *x.demand_losses_mw)}
    schedule = PeriodIndex(terms)
    example = schedule.written(schedule.ids[:8])
    number = partial(Input, control="number", currency=terms.currency)
    changes: dict[str, dict[str, Any]] = {
        "product": {
            "control": "choice",
            "choices": tuple(terms.products),
            "help": "In place of the times.",
        },
        "zone": {"control": "choice", "choices": tuple(terms.zones), "help": "Where it delivers."},
        "loss": {"control": "choice", "choices": tuple(sorted(losses)), "help": ""},
        "price": {"own_unit": price_unit(kind, terms.currency), "help": "It may be negative."},
        "final_price": {"own_unit": price_unit(kind, terms.currency)},
        "ladder": {
            "help": "Dearer prices for the output above so many MW: 120 at 55; 140 at 70.",
            "reader": partial(read_steps, number("above_mw"), number("price")),
        },
        "cold_starts": {
            "help": "Dearer starts after so many hours off: 8 at 3500; 24 at 5000.",
            "reader": partial(read_steps, number("off_h"), number("cost")),
        },
        **{name: {"reader": partial(read_figures, number(name))} for name in PER_UNIT_FIELDS},
        **{x: {"example": f"{schedule.ids[0]}=90"} for x in ("available_mw", "must_take_mw")},
        "periods": {
            "help": f"A list or a range, such as {example}. All by default.",
            "reader": schedule.named,
        },
        "id": {"required": False, "help": "Unique among your offers. Left empty, it is made up."},
    }
    unused = {name for name in ("product", "zone") if not changes[name]["choices"]}
    if terms.rules.named_products_only:
        unused |= {"delay_s", "delivery_time_s", "full_delivery_s"}
        changes["product"] |= {"required": True, "help": "The auction takes only these."}
    for each in inputs:
        if each.name not in unused:
            yield replace(each, currency=terms.currency, **changes.get(each.name, {}))


# MERGED: The page of one offer, in an auction's book or among a schedule's standing offers.


Add = Callable[[SubmittedOffer], Response]
Replace = Callable[[list[SubmittedOffer], Precondition], Response]
"""Puts these in place of the offer, or withdraws it if there are none."""


@dataclass(frozen=True)
class OfferEditor:
    call: Call
    auction: Auction
    """For a schedule, its ordinary day."""
    schedule: Schedule | None = None

    def new_page(self, kind: str) -> Response:
        return self._page(kind, self._form(kind, Post({}), is_new=True))

    def add(self, post: Post, kind: str, add: Add) -> Response:
        call, form = self.call, self._form(kind, post, is_new=True)
        with form.catching():
            document = _read_form(form, kind)
            new = offer_input.read_form_offer(document, call.caller.provider, call.settings)
            form.offer_id = new.offer.id
            return add(new)
        return self._page(kind, form)

    def edit_page(self, provider: str, id: str) -> Response:
        old = self._find(provider, id)
        return self._page(old.kind, self._remembered(self._filled(old), provider, id), old)

    def change(self, post: Post, provider: str, id: str, replace: Replace) -> Response:
        try:
            old = self._find(provider, id)
        except RequestError:
            kind = post.fields.get("kind")
            if kind in get_args(OfferKind) and self.call.caller.acts_for(provider):
                return self._gone(post, str(kind), provider, id)
            raise
        if (kind := post.fields.get("kind", "")) != old.kind and kind in get_args(OfferKind):
            form, typed = self._filled(old), self._form(kind, post, is_new=False)
            edit_conflicts.mark_kind_changed(typed, form, code_label(kind), code_label(old.kind))
            return self._page(old.kind, self._remembered(form, provider, id), old)
        form = self._form(old.kind, post, is_new=False)
        form.offer_id = id

        def require_as_shown(documents: Collection[str]) -> None:
            (current,) = order_book.parse_offers(documents)
            edit_conflicts.require_unchanged(form, self._filled(current), RESPONSES)

        with form.catching():
            if _withdraws(post):
                return replace([], require_as_shown)
            new = offer_input.read_replacement(old, _read_form(form, old.kind), self.call.settings)
            return replace([new], require_as_shown)
        return self._page(old.kind, self._remembered(form, provider, id), old)

    @property
    def _root(self) -> str:
        return f"/schedules/{self.schedule.id}" if self.schedule else f"/auctions/{self.auction.id}"

    def _gone(self, post: Post, kind: str, provider: str, id: str) -> Response:
        """A colleague has withdrawn it. What was typed comes back as the form of a new offer."""
        if _withdraws(post):
            return redirect(f"{self._root}/offers", done="withdrawn")
        form = self._form(kind, Post(post.fields | {"id": id, "provider": provider}), is_new=True)
        edit_conflicts.mark_removed(form, "offer")
        return self._page(kind, self._remembered(form, provider, id))

    def _find(self, provider: str, id: str) -> Offer:
        with self.call.reading() as connection:
            book = order_book.OrderBook.of(self.schedule or self.auction)
            return book.find_offer(connection, self.call.caller, id, provider)

    def _form(self, kind: str, post: Post, *, is_new: bool) -> Form:
        fields, responses = RESPONSES.closed_up(post.fields)
        form = _build_form(self.call.caller, self.auction.terms, kind, responses, is_new=is_new)
        return form.fill(fields)

    def _filled(self, offer: Offer) -> Form:
        return _fill_form(self.call.caller, self.auction.terms, offer)

    def _remembered(self, form: Form, provider: str, id: str) -> Form:
        with self.call.reading() as connection:
            subject = Subject.of_offer(self.schedule or self.auction, provider, id)
            return edit_conflicts.take_snapshot(connection, self.call.caller, subject, form)

    def _page(self, kind: str, form: Form, old: Offer | None = None) -> Response:
        values = {"auction": self.auction, "root": self._root, "kind": kind, "form": form}
        values |= {"schedule": self.schedule} if self.schedule else {}
        return render(self.call.request, "offer_form", form.status or 200, old=old, **values)


def _withdraws(post: Post) -> bool:
    return post.fields.get("action") == "withdraw"
