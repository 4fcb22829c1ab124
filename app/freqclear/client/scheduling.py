"""Schedules, which open an auction every day, and the standing offers that enter each."""

from typing import Any

from freqclear.client.connection import Ref, url_path
from freqclear.client.replies import Reply, Rows
from freqclear.client.trading import BookCalls
from freqclear.client.uploads import Document, Source, encode_json


class ScheduleCalls(BookCalls):
    def timetable(self) -> Rows:
        """For anyone: each schedule's id, and when it opens and closes its auctions."""
        return self._list("/timetable")

    def schedules(self) -> Rows:
        """For the operator, with their templates."""
        return self._list("/schedules", Rows(as_row=dict))

    def schedule(self, schedule: Ref) -> Reply:
        return self._get(url_path("schedules", schedule))

    def create_schedule(
        self, template: Document | str, *, idempotency_key: str | None = None, **timing: Any
    ) -> Reply:
        """From a template or an auction's id. It needs `name`, `time_zone` and `gate_time`."""
        body = encode_json(timing | {"template": template})
        return self._change("POST", "/schedules", body, idempotency_key=idempotency_key)

    def change_schedule(
        self,
        schedule: Ref,
        *,
        open_days: bool = False,
        if_match: str | None = None,
        **changes: Any,
    ) -> Reply:
        """Such as `paused=True`. Dicts merge, lists replace, and None removes.

        With `open_days`, the auctions that are open get the change to their terms too.
        """
        path, query = url_path("schedules", schedule), {"open_days": open_days or None}
        return self._change("PATCH", path, encode_json(changes), query=query, if_match=if_match)

    def end_schedule(self, schedule: Ref) -> Reply:
        """It opens no more days. Those that are open still clear."""
        return self._change("DELETE", url_path("schedules", schedule), repeat="harmless")

    def standing_offers(self, schedule: Ref, **filters: Any) -> Rows:
        return self._book(url_path("schedules", schedule, "offers"), filters)

    def submit_standing_offers(
        self, schedule: Ref, offers: Source, *, idempotency_key: str | None = None, **options: Any
    ) -> Rows:
        """They enter each auction that the schedule opens from now on."""
        path = url_path("schedules", schedule, "offers")
        return self._store_offers("POST", path, offers, options, idempotency_key=idempotency_key)

    def replace_standing_offers(
        self,
        schedule: Ref,
        offers: Source,
        *,
        if_match: str | None = None,
        idempotency_key: str | None = None,
        **options: Any,
    ) -> Rows:
        """As `replace_offers`, with its `dry_run`. To change one day alone, use that instead."""
        path = url_path("schedules", schedule, "offers")
        how = {"if_match": if_match, "idempotency_key": idempotency_key}
        return self._store_offers("PUT", path, offers, options, **how)

    def withdraw_standing_offer(
        self, schedule: Ref, offer: Ref, *, provider: str | None = None
    ) -> Reply:
        """It stays in the auctions that it has already entered. The reply's `notices` name them."""
        return self._withdraw(
            url_path("schedules", schedule, "offers"), offer, provider, notices=True
        )

    def refusals(self, schedule: Ref) -> Rows:
        """The days that standing offers did not enter, and why."""
        return self._list(url_path("schedules", schedule, "refusals"), Rows(as_row=dict))
