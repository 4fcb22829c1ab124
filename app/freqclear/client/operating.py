"""What the operator does."""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from clearing import ClearingError, Market, Result
from clearing.documents.result import RequirementOutcome
from clearing.documents.terms import Terms
from clearing.documents.upgrade import STORED, stored_context
from clearing.report.tables import Row
from clearing.settlement.statements import Settlement
from freqclear.client.connection import Connection, Ref, url_path
from freqclear.client.replies import Reply, Rows
from freqclear.client.trading import Moment, auction_or_span, poll_intervals
from freqclear.client.uploads import Document, Source, encode_body, encode_json
from freqclear.files.cells import unescape_cell

if TYPE_CHECKING:
    from pandas import DataFrame


# MERGED: What the operator does. An auditor's key may use those that only read.


class OperatorCalls(Connection):
    def create_auction(
        self, market: Document, *, idempotency_key: str | None = None, **fields: Any
    ) -> Reply:
        """From a market, with or without offers. `fields` add to it, as `gate_closure` does."""
        body = encode_json(dict(market) | fields)
        return self._change("POST", "/auctions", body, idempotency_key=idempotency_key)

    def copy_auction(
        self, auction: Ref, *, idempotency_key: str | None = None, **changes: Any
    ) -> Reply:
        """A change is `date`, `name`, `gate_closure`, `clear_at_gate` or `with_offers`."""
        path = url_path("auctions", auction, "copies")
        return self._change("POST", path, encode_json(changes), idempotency_key=idempotency_key)

    def change_auction(self, auction: Ref, *, if_match: str | None = None, **changes: Any) -> Reply:
        """A change is `name`, `gate_closure`, `clear_at_gate`, `grid`, `rules` or `products`.

        In `products={"fast": {"delivery_time_s": 1}, "slow": None}`, None removes one.
        """
        path = url_path("auctions", auction)
        return self._change("PATCH", path, encode_json(changes), if_match=if_match)

    def update_forecasts(
        self, auction: Ref, forecasts: Source, *, if_match: str | None = None, **options: Any
    ) -> Reply:
        """From a list of changes to periods, a table or a file, with the options to read that."""
        path = url_path("auctions", auction, "forecasts")
        body = encode_body(forecasts, "periods")
        return self._change("PATCH", path, body, query=options, if_match=if_match)

    def remove_loss(self, auction: Ref, loss: str, *, period: str | None = None) -> Reply:
        path = url_path("auctions", auction, "losses", loss)
        return self._change("DELETE", path, query={"period": period})

    def cancel_auction(self, auction: Ref) -> Reply:
        return self._change(
            "POST", url_path("auctions", auction, "cancellation"), repeat="harmless"
        )

    def market(self, auction: Ref) -> Market:
        """The terms and the offers that are not excluded, ready for `freqclear.clear`."""
        document = self._get(url_path("auctions", auction, "market"))
        context = STORED | stored_context("grid", "products", "offers", "names")
        return Market.model_validate(document, context=context)

    def clear(
        self, auction: Ref, *, time_limit_s: float | None = None, wait_s: float = math.inf
    ) -> Result:
        """Close the gate, clear and publish. A repeat gives the same result.

        It raises `ClearingError` if the clearing fails, and `TimeoutError` after `wait_s`.
        """
        query = {"time_limit_s": time_limit_s, "include_result": False}
        path = url_path("auctions", auction, "clearings")
        return self.result(
            self._change("POST", path, query=query, repeat="harmless"), wait_s=wait_s
        )

    def what_if(self, auction: Ref, *, wait_s: float = math.inf, **changes: Any) -> Result:
        """Clear the book as it stands, with changes such as `grid`. Nothing is published."""
        return self.result(self.start_what_if(auction, **changes), wait_s=wait_s)

    def start_what_if(self, auction: Ref, **changes: Any) -> Reply:
        """The clearing, at once, for `result` and `compare`. With a `name` it gets a baseline."""
        path = url_path("auctions", auction, "what-ifs")
        return self._change("POST", path, encode_json(changes), repeat="harmful")

    def correct(
        self,
        auction: Ref,
        *,
        reason: str,
        wait_s: float = math.inf,
        idempotency_key: str | None = None,
        **changes: Any,
    ) -> Result:
        """Replace the result. A change is `exclude`, `reinstate`, `periods` or `requirements`."""
        path, body = (
            url_path("auctions", auction, "corrections"),
            encode_json(changes | {"reason": reason}),
        )
        how = {"query": {"include_result": False}, "idempotency_key": idempotency_key}
        return self.result(self._change("POST", path, body, **how), wait_s=wait_s)

    def compare(
        self, clearing: Ref, baseline: Ref | None = None, *, wait_s: float = math.inf
    ) -> Reply:
        """A what-if beside its baseline, or a correction beside the result that it replaces."""
        found = self._ended(clearing, wait_s)
        if other := baseline or found.get("baseline"):
            other = self._ended(other, wait_s)["id"]
        return self._get(url_path("clearings", found, "comparison"), baseline=other)

    def clearings(self, auction: Ref, **filters: Any) -> Rows:
        """With what-ifs, newest first. `indicative` picks those or the rest."""
        return self._list(url_path("auctions", auction, "clearings"), Rows(as_row=dict), **filters)

    def result(self, clearing: Ref, *, wait_s: float = math.inf) -> Result:
        """The whole result of one of `clearings`, once it has ended."""
        found = self._ended(clearing, wait_s, include_result=True)
        return Result.model_validate(found["result"], extra="ignore")

    def exclude(
        self, auction: Ref, provider: str, offer: str | None = None, *, reason: str
    ) -> Reply:
        """After the gate, leave out one offer, or all of a provider's."""
        body = encode_json({"provider": provider, "offer": offer, "reason": reason})
        return self._change("POST", url_path("auctions", auction, "exclusions"), body)

    def lift_exclusion(self, auction: Ref, provider: str, offer: str | None = None) -> None:
        path, query = (
            url_path("auctions", auction, "exclusions"),
            {"provider": provider, "offer": offer},
        )
        self._change("DELETE", path, query=query, repeat="harmful")

    def settlement(
        self,
        auction: Ref | None = None,
        *,
        start: Moment = None,
        end: Moment = None,
        **filters: Any,
    ) -> Settlement:
        """What the operator pays, for one auction or for a span."""
        path, span = auction_or_span("settlement", auction, start, end)
        return Settlement.model_validate(self._get(path, **span, **filters), extra="ignore")

    def providers(self) -> Rows:
        return self._list("/providers")

    def provider(self, name: str) -> Reply:
        return self._get(url_path("providers", name))

    def register_provider(self, name: str, **qualification: Any) -> Reply:
        """Its `api_key` is shown only this once.

        Left out, `losses` and `may_declare` allow nothing. `None` allows all.
        """
        body = encode_json({"name": name, "qualification": qualification})
        return self._change("POST", "/providers", body, repeat="harmful")

    def qualify_provider(
        self, name: str, qualification: Mapping[str, Any], *, if_match: str | None = None
    ) -> Reply:
        """In place of its whole qualification."""
        path = url_path("providers", name, "qualification")
        return self._change("PUT", path, encode_json(qualification), if_match=if_match)

    def rotate_provider_key(self, name: str) -> Reply:
        """The provider's shared key stops working, and the reply has the new `api_key`."""
        return self._change("POST", url_path("providers", name, "key"), repeat="harmful")

    def revoke_provider_key(self, name: str) -> None:
        self._change("DELETE", url_path("providers", name, "key"), repeat="harmless")

    def personal_keys(self, *, provider: str | None = None) -> Rows:
        return self._list("/keys", provider=provider)

    def issue_key(self, name: str, role: str, provider: str | None = None) -> Reply:
        """A person's own key. Its `api_key` is shown only this once."""
        body = encode_json({"name": name, "role": role, "provider": provider})
        return self._change("POST", "/keys", body, repeat="harmful")

    def revoke_key(self, key: Ref) -> None:
        """By its `id`."""
        self._change("DELETE", url_path("keys", key), repeat="harmless")

    def _ended(self, clearing: Ref, wait_s: float, *, include_result: bool = False) -> Reply:
        path = url_path("clearings", clearing)
        for part_s in poll_intervals(wait_s):
            found = self._get(path, wait=part_s, include_result=include_result)
            if found["state"] == "failed":
                raise ClearingError(found["error"])
            if found["state"] == "done":
                return found
        raise TimeoutError(f"clearing {found['id']} is still {found['state']}, and goes on")


# MERGED: The volumes that the operator states for an auction, and what was bought against them.


class _Requirements(Rows):
    def __init__(self, auction: Reply) -> None:
        super().__init__(auction.get("requirements", ()))
        self.etag, self._auction = auction.etag, auction

    def table(self) -> "DataFrame":
        """Laid out as their spreadsheet is, with a row for each step, so it can be sent back."""
        from clearing.report.frames import to_frame
        from freqclear.files.requirements import requirements_table

        terms = Terms.model_validate(self._auction | {"requirements": self}, extra="ignore")
        sheet = requirements_table(terms, "xlsx")
        columns = list(map(unescape_cell, sheet.columns))
        rows: list[Row] = [
            {
                name: unescape_cell(x) if isinstance(x, str) else x
                for name, x in zip(columns, row, strict=True)
            }
            for row in sheet.rows
        ]
        return to_frame(rows, columns)


class RequirementCalls(Connection):
    def requirements(self, auction: Ref) -> Rows:
        """Only the operator sees their steps until the auction has cleared."""
        return _Requirements(self._get(url_path("auctions", auction)))

    def update_requirements(
        self, auction: Ref, requirements: Source, *, if_match: str | None = None, **options: Any
    ) -> Reply:
        """Add or replace some, by id. A table or a file changes only the figures that it gives."""
        path, body = (
            url_path("auctions", auction, "requirements"),
            encode_body(requirements, "requirements"),
        )
        return self._change("PATCH", path, body, query=options, if_match=if_match)

    def replace_requirements(
        self, auction: Ref, requirements: Source, *, if_match: str | None = None, **options: Any
    ) -> Reply:
        """Put these in place of all of the auction's.

        Here and in `update_requirements`, the reply's `changes` say what differs, and
        `dry_run=True` stores nothing.
        """
        path, body = (
            url_path("auctions", auction, "requirements"),
            encode_body(requirements, "requirements"),
        )
        return self._change("PUT", path, body, query=options, if_match=if_match)

    def requirement_outcomes(self, auction: Ref, **filters: Any) -> Rows:
        """The volume, shortfall and price of each requirement in each period."""
        path = url_path("auctions", auction, "requirement-outcomes")
        return self._list(path, Rows(columns=RequirementOutcome.model_fields), **filters)
