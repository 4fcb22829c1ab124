"""The page of one offer, in an auction's book or among a schedule's standing offers."""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import get_args

from fastapi import Response

from clearing.documents.offers import Offer
from freqclear.auctions.gate import Auction
from freqclear.console import colleagues
from freqclear.console.colleagues import Subject
from freqclear.console.inputs import Form
from freqclear.console.offer_form import RESPONSES, filled_form, offer_document, offer_form
from freqclear.console.rendering import page, see
from freqclear.console.visits import Post
from freqclear.labels import words
from freqclear.offers import reading, stored
from freqclear.offers.book import Precondition
from freqclear.offers.reading import Submitted
from freqclear.problems import Problem
from freqclear.providers.qualification import OfferKind
from freqclear.schedules import standing
from freqclear.schedules.stored import Schedule
from freqclear.web.calls import Call

Add = Callable[[Submitted], Response]
Replace = Callable[[list[Submitted], Precondition], Response]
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
            document = offer_document(form, kind)
            new = reading.from_form(document, call.caller.provider, call.settings)
            form.offer_id = new.offer.id
            return add(new)
        return self._page(kind, form)

    def edit_page(self, provider: str, id: str) -> Response:
        old = self._find(provider, id)
        return self._page(old.kind, self._remembered(self._filled(old), provider, id), old)

    def change(self, post: Post, provider: str, id: str, replace: Replace) -> Response:
        try:
            old = self._find(provider, id)
        except Problem:
            kind = post.fields.get("kind")
            if kind in get_args(OfferKind) and self.call.caller.acts_for(provider):
                return self._gone(post, str(kind), provider, id)
            raise
        if (kind := post.fields.get("kind", "")) != old.kind and kind in get_args(OfferKind):
            form, typed = self._filled(old), self._form(kind, post, is_new=False)
            colleagues.refuse_as_of_another_kind(typed, form, words(kind), words(old.kind))
            return self._page(old.kind, self._remembered(form, provider, id), old)
        form = self._form(old.kind, post, is_new=False)
        form.offer_id = id

        def require_as_shown(documents: Collection[str]) -> None:
            (current,) = stored.parsed(documents)
            colleagues.require_as_shown(form, self._filled(current), RESPONSES)

        with form.catching():
            if _withdraws(post):
                return replace([], require_as_shown)
            new = reading.replacing(old, offer_document(form, old.kind), self.call.settings)
            return replace([new], require_as_shown)
        return self._page(old.kind, self._remembered(form, provider, id), old)

    @property
    def _root(self) -> str:
        return f"/schedules/{self.schedule.id}" if self.schedule else f"/auctions/{self.auction.id}"

    def _gone(self, post: Post, kind: str, provider: str, id: str) -> Response:
        """A colleague has withdrawn it. What was typed comes back as the form of a new offer."""
        if _withdraws(post):
            return see(f"{self._root}/offers", done="withdrawn")
        form = self._form(kind, Post(post.fields | {"id": id, "provider": provider}), is_new=True)
        colleagues.refuse_as_gone(form, "offer")
        return self._page(kind, self._remembered(form, provider, id))

    def _find(self, provider: str, id: str) -> Offer:
        with self.call.reading() as connection:
            if self.schedule:
                return standing.find(connection, self.call.caller, self.schedule.id, provider, id)
            return stored.find(connection, self.call.caller, self.auction.id, id, provider)

    def _form(self, kind: str, post: Post, *, is_new: bool) -> Form:
        fields, responses = RESPONSES.closed_up(post.fields)
        form = offer_form(self.call.caller, self.auction.terms, kind, responses, is_new=is_new)
        return form.fill(fields)

    def _filled(self, offer: Offer) -> Form:
        return filled_form(self.call.caller, self.auction.terms, offer)

    def _remembered(self, form: Form, provider: str, id: str) -> Form:
        with self.call.reading() as connection:
            subject = Subject.of_offer(self.schedule or self.auction, provider, id)
            return colleagues.remember(connection, self.call.caller, subject, form)

    def _page(self, kind: str, form: Form, old: Offer | None = None) -> Response:
        values = {"auction": self.auction, "root": self._root, "kind": kind, "form": form}
        values |= {"schedule": self.schedule} if self.schedule else {}
        return page(self.call.request, "offer", form.status or 200, old=old, **values)


def _withdraws(post: Post) -> bool:
    return post.fields.get("action") == "withdraw"
