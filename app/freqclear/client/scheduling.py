"""Schedules, which open an auction every day, and the standing offers that enter each."""

from typing import Any

from freqclear.client.books import BookCalls
from freqclear.client.connection import Named, path_of
from freqclear.client.replies import Reply, Rows
from freqclear.client.uploads import Document, Source, as_json


class ScheduleCalls(BookCalls):
    def timetable(self) -> Rows:
        """For anyone: each schedule's id, and when it opens and closes its auctions."""
        return self._list("/timetable")

    def schedules(self) -> Rows:
        """For the operator, with their templates."""
        return self._list("/schedules", Rows(as_row=dict))

    def schedule(self, schedule: Named) -> Reply:
        return self._get(path_of("schedules", schedule))

    def create_schedule(
        self, template: Document | str, *, idempotency_key: str | None = None, **timing: Any
    ) -> Reply:
        """From a template or an auction's id. It needs `name`, `time_zone` and `gate_time`."""
        body = as_json(timing | {"template": template})
        return self._change("POST", "/schedules", body, idempotency_key=idempotency_key)

    def change_schedule(
        self,
        schedule: Named,
        *,
        open_days: bool = False,
        if_match: str | None = None,
        **changes: Any,
    ) -> Reply:
        """Such as `paused=True`. Dicts merge, lists replace, and None removes.

        With `open_days`, the auctions that are open get the change to their terms too.
        """
        path, query = path_of("schedules", schedule), {"open_days": open_days or None}
        return self._change("PATCH", path, as_json(changes), query=query, if_match=if_match)

    def end_schedule(self, schedule: Named) -> Reply:
        """It opens no more days. Those that are open still clear."""
        return self._change("DELETE", path_of("schedules", schedule), repeat="harmless")

    def standing_offers(self, schedule: Named, **filters: Any) -> Rows:
        return self._book(path_of("schedules", schedule, "offers"), filters)

    def submit_standing_offers(
        self, schedule: Named, offers: Source, *, idempotency_key: str | None = None, **options: Any
    ) -> Rows:
        """They enter each auction that the schedule opens from now on."""
        path = path_of("schedules", schedule, "offers")
        return self._store_offers("POST", path, offers, options, idempotency_key=idempotency_key)

    def replace_standing_offers(
        self,
        schedule: Named,
        offers: Source,
        *,
        if_match: str | None = None,
        idempotency_key: str | None = None,
        **options: Any,
    ) -> Rows:
        """As `replace_offers`, with its `dry_run`. To change one day alone, use that instead."""
        path = path_of("schedules", schedule, "offers")
        how = {"if_match": if_match, "idempotency_key": idempotency_key}
        return self._store_offers("PUT", path, offers, options, **how)

    def withdraw_standing_offer(
        self, schedule: Named, offer: Named, *, provider: str | None = None
    ) -> Reply:
        """It stays in the auctions that it has already entered. The reply's `notices` name them."""
        return self._withdraw(
            path_of("schedules", schedule, "offers"), offer, provider, notices=True
        )

    def refusals(self, schedule: Named) -> Rows:
        """The days that standing offers did not enter, and why."""
        return self._list(path_of("schedules", schedule, "refusals"), Rows(as_row=dict))
