"""What the operator does. An auditor's key may use those that only read."""

import math
from collections.abc import Mapping
from typing import Any

from clearing import ClearingError, Market, Result
from clearing.documents.clocks import STORED
from clearing.documents.mistakes import as_stored
from clearing.documents.statements import Settlement
from freqclear.client.connection import Connection, Named, path_of
from freqclear.client.replies import Reply, Rows
from freqclear.client.trading import Moment, auction_or_span, waits
from freqclear.client.uploads import Document, Source, as_json, body_of


class OperatorCalls(Connection):
    def create_auction(
        self, market: Document, *, idempotency_key: str | None = None, **fields: Any
    ) -> Reply:
        """From a market, with or without offers. `fields` add to it, as `gate_closure` does."""
        body = as_json(dict(market) | fields)
        return self._change("POST", "/auctions", body, idempotency_key=idempotency_key)

    def copy_auction(
        self, auction: Named, *, idempotency_key: str | None = None, **changes: Any
    ) -> Reply:
        """A change is `date`, `name`, `gate_closure`, `clear_at_gate` or `with_offers`."""
        path = path_of("auctions", auction, "copies")
        return self._change("POST", path, as_json(changes), idempotency_key=idempotency_key)

    def change_auction(
        self, auction: Named, *, if_match: str | None = None, **changes: Any
    ) -> Reply:
        """A change is `name`, `gate_closure`, `clear_at_gate`, `grid`, `rules` or `products`.

        In `products={"fast": {"delivery_time_s": 1}, "slow": None}`, None removes one.
        """
        path = path_of("auctions", auction)
        return self._change("PATCH", path, as_json(changes), if_match=if_match)

    def update_forecasts(
        self, auction: Named, forecasts: Source, *, if_match: str | None = None, **options: Any
    ) -> Reply:
        """From a list of changes to periods, a table or a file, with the options to read that."""
        path = path_of("auctions", auction, "forecasts")
        body = body_of(forecasts, "periods")
        return self._change("PATCH", path, body, query=options, if_match=if_match)

    def remove_loss(self, auction: Named, loss: str, *, period: str | None = None) -> Reply:
        path = path_of("auctions", auction, "losses", loss)
        return self._change("DELETE", path, query={"period": period})

    def cancel_auction(self, auction: Named) -> Reply:
        return self._change("POST", path_of("auctions", auction, "cancellation"), repeat="harmless")

    def market(self, auction: Named) -> Market:
        """The terms and the offers that are not excluded, ready for `freqclear.clear`."""
        document = self._get(path_of("auctions", auction, "market"))
        context = STORED | as_stored("grid", "products", "offers", "names")
        return Market.model_validate(document, context=context)

    def clear(
        self, auction: Named, *, time_limit_s: float | None = None, wait_s: float = math.inf
    ) -> Result:
        """Close the gate, clear and publish. A repeat gives the same result.

        It raises `ClearingError` if the clearing fails, and `TimeoutError` after `wait_s`.
        """
        query = {"time_limit_s": time_limit_s, "include_result": False}
        path = path_of("auctions", auction, "clearings")
        return self.result(
            self._change("POST", path, query=query, repeat="harmless"), wait_s=wait_s
        )

    def what_if(self, auction: Named, *, wait_s: float = math.inf, **changes: Any) -> Result:
        """Clear the book as it stands, with changes such as `grid`. Nothing is published."""
        return self.result(self.start_what_if(auction, **changes), wait_s=wait_s)

    def start_what_if(self, auction: Named, **changes: Any) -> Reply:
        """The clearing, at once, for `result` and `compare`. With a `name` it gets a baseline."""
        path = path_of("auctions", auction, "what-ifs")
        return self._change("POST", path, as_json(changes), repeat="harmful")

    def correct(
        self,
        auction: Named,
        *,
        reason: str,
        wait_s: float = math.inf,
        idempotency_key: str | None = None,
        **changes: Any,
    ) -> Result:
        """Replace the result. A change is `exclude`, `reinstate`, `periods` or `requirements`."""
        path, body = (
            path_of("auctions", auction, "corrections"),
            as_json(changes | {"reason": reason}),
        )
        how = {"query": {"include_result": False}, "idempotency_key": idempotency_key}
        return self.result(self._change("POST", path, body, **how), wait_s=wait_s)

    def compare(
        self, clearing: Named, baseline: Named | None = None, *, wait_s: float = math.inf
    ) -> Reply:
        """A what-if beside its baseline, or a correction beside the result that it replaces."""
        found = self._ended(clearing, wait_s)
        if other := baseline or found.get("baseline"):
            other = self._ended(other, wait_s)["id"]
        return self._get(path_of("clearings", found, "comparison"), baseline=other)

    def clearings(self, auction: Named, **filters: Any) -> Rows:
        """With what-ifs, newest first. `indicative` picks those or the rest."""
        return self._list(path_of("auctions", auction, "clearings"), Rows(as_row=dict), **filters)

    def result(self, clearing: Named, *, wait_s: float = math.inf) -> Result:
        """The whole result of one of `clearings`, once it has ended."""
        found = self._ended(clearing, wait_s, include_result=True)
        return Result.model_validate(found["result"], extra="ignore")

    def exclude(
        self, auction: Named, provider: str, offer: str | None = None, *, reason: str
    ) -> Reply:
        """After the gate, leave out one offer, or all of a provider's."""
        body = as_json({"provider": provider, "offer": offer, "reason": reason})
        return self._change("POST", path_of("auctions", auction, "exclusions"), body)

    def lift_exclusion(self, auction: Named, provider: str, offer: str | None = None) -> None:
        path, query = (
            path_of("auctions", auction, "exclusions"),
            {"provider": provider, "offer": offer},
        )
        self._change("DELETE", path, query=query, repeat="harmful")

    def settlement(
        self,
        auction: Named | None = None,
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
        return self._get(path_of("providers", name))

    def register_provider(self, name: str, **qualification: Any) -> Reply:
        """Its `api_key` is shown only this once.

        Left out, `losses` and `may_declare` allow nothing. `None` allows all.
        """
        body = as_json({"name": name, "qualification": qualification})
        return self._change("POST", "/providers", body, repeat="harmful")

    def qualify_provider(
        self, name: str, qualification: Mapping[str, Any], *, if_match: str | None = None
    ) -> Reply:
        """In place of its whole qualification."""
        path = path_of("providers", name, "qualification")
        return self._change("PUT", path, as_json(qualification), if_match=if_match)

    def rotate_provider_key(self, name: str) -> Reply:
        """The provider's shared key stops working, and the reply has the new `api_key`."""
        return self._change("POST", path_of("providers", name, "key"), repeat="harmful")

    def revoke_provider_key(self, name: str) -> None:
        self._change("DELETE", path_of("providers", name, "key"), repeat="harmless")

    def personal_keys(self, *, provider: str | None = None) -> Rows:
        return self._list("/keys", provider=provider)

    def issue_key(self, name: str, role: str, provider: str | None = None) -> Reply:
        """A person's own key. Its `api_key` is shown only this once."""
        body = as_json({"name": name, "role": role, "provider": provider})
        return self._change("POST", "/keys", body, repeat="harmful")

    def revoke_key(self, key: Named) -> None:
        """By its `id`."""
        self._change("DELETE", path_of("keys", key), repeat="harmless")

    def _ended(self, clearing: Named, wait_s: float, *, include_result: bool = False) -> Reply:
        path = path_of("clearings", clearing)
        for part_s in waits(wait_s):
            found = self._get(path, wait=part_s, include_result=include_result)
            if found["state"] == "failed":
                raise ClearingError(found["error"])
            if found["state"] == "done":
                return found
        raise TimeoutError(f"clearing {found['id']} is still {found['state']}, and goes on")
