"""The client's methods for an auction's life: open it, change its terms, clear and correct it."""

import datetime as dt
import math
from collections.abc import Mapping, Sequence
from typing import Any, Literal, Unpack

from clearing import ClearingError, Market, MarketPower, Result
from clearing.documents.upgrade import STORED, stored_context
from freqclear.client.connection import PAGE_SIZE, Connection, Ref, poll_intervals, url_path
from freqclear.client.replies import Reply, RequirementRows, Rows
from freqclear.client.uploads import (
    UNSET,
    Document,
    Documents,
    FileOptions,
    Source,
    Unset,
    encode_body,
    encode_changes,
    encode_json,
    given_fields,
    takes_file_options,
)


class AuctionMethods(Connection):
    """Anyone may read an auction's terms. Only the operator may change them."""

    def auctions(
        self,
        *,
        state: Literal["open", "closed", "cleared", "cancelled"] | None = None,
        schedule: Ref | None = None,
        limit: int = PAGE_SIZE,
    ) -> Rows:
        """List the auctions.

        Args:
            state: Only those in this state.
            schedule: Only the days that this schedule opened.
            limit: How many rows each request asks for. Every page is read.

        Returns:
            A summary of each auction, newest first.
        """
        return self._list("/auctions", state=state, schedule=schedule, limit=limit)

    def auction(self, auction: Ref) -> Reply:
        """Read an auction's state and terms. They never include offers.

        Args:
            auction: The auction, or its id.

        Returns:
            The auction. Its `etag` serves as `if_match` for a change to its terms.
        """
        return self._get(url_path("auctions", auction))

    def create_auction(
        self,
        market: Document,
        *,
        gate_closure: dt.datetime | str | Unset | None = UNSET,
        clear_at_gate: bool | Unset = UNSET,
        publish_book: bool | Unset = UNSET,
        name: str | Unset = UNSET,
        currency: str | Unset = UNSET,
        time_zone: str | Unset | None = UNSET,
        grid: Document | Unset = UNSET,
        rules: Document | Unset = UNSET,
        products: Mapping[str, Any] | Unset = UNSET,
        periods: "Documents | Document | Unset" = UNSET,
        zones: Sequence[str] | Unset = UNSET,
        requirements: "Documents | Unset" = UNSET,
        offers: "Documents | Unset" = UNSET,
        idempotency_key: str | None = None,
    ) -> Reply:
        """Open an auction. A field that is given here replaces the market's own.

        Args:
            market: A `Market` or its dict, with or without offers.
            gate_closure: When offers stop. Without it, the gate closes when clearing starts.
            clear_at_gate: Whether the auction clears by itself at `gate_closure`.
            publish_book: Whether anyone may read its offers and awards once it has cleared.
            name: A label for the auction.
            currency: A label for the unit of money.
            time_zone: The zone of its pages, and of times in files that state none.
            grid: The frequency limits.
            rules: How it is cleared and priced.
            products: The services that offers may name, by name.
            periods: Its periods, or a day to generate them from.
            zones: The places that offers and requirements may be in.
            requirements: Volumes to buy or not to pass.
            offers: Offers to start with. Each names its provider.
            idempotency_key: That of an earlier try's error, to repeat the call safely.

        Returns:
            The auction, with its `id`.

        Raises:
            InvalidError: The market is wrong. The error's `errors` say where.
        """
        fields = given_fields(
            gate_closure=gate_closure,
            clear_at_gate=clear_at_gate,
            publish_book=publish_book,
            name=name,
            currency=currency,
            time_zone=time_zone,
            grid=grid,
            rules=rules,
            products=products,
            periods=periods,
            zones=zones,
            requirements=requirements,
            offers=offers,
        )
        body = encode_json(dict(market) | fields)
        return self._write("POST", "/auctions", body, idempotency_key=idempotency_key)

    def copy_auction(
        self,
        auction: Ref,
        *,
        date: dt.date | str | Unset | None = UNSET,
        name: str | Unset = UNSET,
        gate_closure: dt.datetime | str | Unset | None = UNSET,
        clear_at_gate: bool | Unset = UNSET,
        publish_book: bool | Unset = UNSET,
        with_offers: bool = False,
        idempotency_key: str | None = None,
    ) -> Reply:
        """Open a new auction with the same terms, on the same day or on another.

        Args:
            auction: The auction to copy, or its id.
            date: The copy's delivery day. By default it is the same.
            name: By default it is the same, with any delivery date in it changed.
            gate_closure: By default the gate moves with the day, and is dropped if that time has
                passed. None gives the copy no gate.
            clear_at_gate: By default it is the same, if the copy has a gate and its day is not
                being bought already.
            publish_book: By default it is the same. Offers from a sealed book are never published.
            with_offers: Also copy each offer that is not excluded, and that its provider could
                still make.
            idempotency_key: That of an earlier try's error, to repeat the call safely.

        Returns:
            The new auction.

        Raises:
            ConflictError: The auction is a schedule's, and the schedule has that day already.
        """
        changes = given_fields(
            date=date,
            name=name,
            gate_closure=gate_closure,
            clear_at_gate=clear_at_gate,
            publish_book=publish_book,
            with_offers=with_offers or UNSET,
        )
        path = url_path("auctions", auction, "copies")
        return self._write("POST", path, encode_changes(changes), idempotency_key=idempotency_key)

    def change_auction(
        self,
        auction: Ref,
        *,
        name: str | Unset = UNSET,
        gate_closure: dt.datetime | str | Unset | None = UNSET,
        clear_at_gate: bool | Unset = UNSET,
        publish_book: bool | Unset = UNSET,
        time_zone: str | Unset | None = UNSET,
        grid: Document | Unset = UNSET,
        rules: Document | Unset = UNSET,
        products: Mapping[str, Any] | Unset = UNSET,
        if_match: str | None = None,
    ) -> Reply:
        """Change an open auction's terms. What is left out stays as it is.

        Args:
            auction: The auction, or its id.
            name: A label for the auction.
            gate_closure: When offers stop. None leaves the gate open until clearing starts.
            clear_at_gate: Whether the auction clears by itself at `gate_closure`.
            publish_book: Whether anyone may read its offers and awards once it has cleared. It
                cannot change while there are offers.
            time_zone: The zone of its pages and uploads. Its periods and its gate do not move.
            grid: The frequency limits to change.
            rules: The rules to change. Every offer in the book must stay valid.
            products: Each is added or redefined, and None removes one, as in
                `{"fast": {"delivery_time_s": 1}, "slow": None}`. A product that an offer names
                cannot change.
            if_match: The `etag` of the auction as it was read.

        Returns:
            The changed auction.

        Raises:
            ChangedError: The auction has changed since `if_match` was read.
        """
        changes = given_fields(
            name=name,
            gate_closure=gate_closure,
            clear_at_gate=clear_at_gate,
            publish_book=publish_book,
            time_zone=time_zone,
            grid=grid,
            rules=rules,
            products=products,
        )
        path = url_path("auctions", auction)
        return self._write("PATCH", path, encode_changes(changes), if_match=if_match)

    @takes_file_options
    def update_forecasts(
        self,
        auction: Ref,
        forecasts: Source,
        *,
        if_match: str | None = None,
        **file_options: Unpack[FileOptions],
    ) -> Reply:
        """Change the losses, inertia and other forecasts of an open auction's periods.

        Args:
            auction: The auction, or its id.
            forecasts: A list of changes such as `{"id": "p5", "losses_mw": {"nuclear": 1200}}`,
                a pandas table, or a file by its path or its bytes.
            if_match: The `etag` of the auction as it was read.
            **file_options: How to read a file or a table. See `FileOptions`.

        Returns:
            The changed auction, with any `notices`.

        Raises:
            ChangedError: The auction has changed since `if_match` was read.
        """
        path, body = url_path("auctions", auction, "forecasts"), encode_body(forecasts, "periods")
        return self._write("PATCH", path, body, file_options, if_match=if_match)

    def remove_loss(
        self, auction: Ref, loss: str, *, period: str | None = None, if_match: str | None = None
    ) -> Reply:
        """Remove a credible loss from an open auction.

        Args:
            auction: The auction, or its id.
            loss: The name of the loss.
            period: The id of one period. By default the loss leaves every period.
            if_match: The `etag` of the auction as it was read.

        Returns:
            The changed auction.

        Raises:
            ConflictError: An offer reduces that loss there.
            ChangedError: The auction has changed since `if_match` was read.
        """
        path = url_path("auctions", auction, "losses", loss)
        return self._write("DELETE", path, query={"period": period}, if_match=if_match)

    def requirements(self, auction: Ref) -> Rows:
        """List an auction's requirements. Until it clears, only the operator sees their steps.

        Args:
            auction: The auction, or its id.

        Returns:
            The requirements. Their `table()` is laid out as their spreadsheet is, so it can be
            edited and sent back.
        """
        return RequirementRows(self.auction(auction))

    @takes_file_options
    def update_requirements(
        self,
        auction: Ref,
        requirements: Source,
        *,
        dry_run: bool = False,
        if_match: str | None = None,
        **file_options: Unpack[FileOptions],
    ) -> Reply:
        """Add or replace some of an open auction's requirements, by id.

        Args:
            auction: The auction, or its id.
            requirements: One requirement, a list, a pandas table, or a file by its path or its
                bytes. A table or a file changes only the figures that it gives.
            dry_run: Check them and report the changes, but store nothing.
            if_match: The `etag` of the requirements or the auction as they were read.
            **file_options: How to read a file or a table. See `FileOptions`.

        Returns:
            The auction, with all of its `requirements` and the `changes` to them.

        Raises:
            ChangedError: The auction has changed since `if_match` was read.
        """
        query = {"dry_run": dry_run or None, **file_options}
        return self._store_requirements("PATCH", auction, requirements, query, if_match)

    @takes_file_options
    def replace_requirements(
        self,
        auction: Ref,
        requirements: Source,
        *,
        dry_run: bool = False,
        if_match: str | None = None,
        **file_options: Unpack[FileOptions],
    ) -> Reply:
        """Replace all of an open auction's requirements.

        Args:
            auction: The auction, or its id.
            requirements: As for `update_requirements`. An empty list removes them all.
            dry_run: Check them and report the changes, but store nothing.
            if_match: The `etag` of the requirements or the auction as they were read.
            **file_options: How to read a file or a table. See `FileOptions`.

        Returns:
            The auction, with all of its `requirements` and the `changes` to them.

        Raises:
            ChangedError: The auction has changed since `if_match` was read.
        """
        query = {"dry_run": dry_run or None, **file_options}
        return self._store_requirements("PUT", auction, requirements, query, if_match)

    def cancel_auction(self, auction: Ref) -> Reply:
        """Cancel an auction. Its offers and its history are kept.

        Args:
            auction: The auction, or its id.

        Returns:
            The cancelled auction.

        Raises:
            ConflictError: The auction has already cleared.
        """
        return self._write("POST", url_path("auctions", auction, "cancellation"), retry="always")

    def market(self, auction: Ref) -> Market:
        """Read an auction as a market that `freqclear.clear` can take.

        It is for the operator, or for anyone once an auction with `publish_book` has cleared.

        Args:
            auction: The auction, or its id.

        Returns:
            The terms, with every offer that is not excluded.
        """
        document = self._get(url_path("auctions", auction, "market"))
        context = STORED | stored_context("grid", "products", "offers", "names")
        return Market.model_validate(document, context=context)

    def _store_requirements(
        self,
        method: str,
        auction: Ref,
        requirements: Source,
        query: Mapping[str, Any],
        if_match: str | None,
    ) -> Reply:
        path = url_path("auctions", auction, "requirements")
        body = encode_body(requirements, "requirements")
        return self._write(method, path, body, query, if_match=if_match)


class ClearingMethods(Connection):
    """These are the operator's. An auditor may use those that only read."""

    def clear(
        self, auction: Ref, *, time_limit_s: float | None = None, wait_s: float = math.inf
    ) -> Result:
        """Close the gate, clear the auction and publish its result. A repeat gives that result.

        Args:
            auction: The auction, or its id.
            time_limit_s: The solver's time limit in seconds, in place of the auction's own.
            wait_s: How long to wait for the result, in seconds.

        Returns:
            The whole result.

        Raises:
            ClearingError: The clearing failed.
            TimeoutError: The clearing outlasted `wait_s`. It goes on in the service.
        """
        path = url_path("auctions", auction, "clearings")
        query = {"time_limit_s": time_limit_s, "include_result": False}
        return self.result(self._write("POST", path, query=query, retry="always"), wait_s=wait_s)

    def what_if(
        self,
        auction: Ref,
        *,
        periods: "Documents | Unset" = UNSET,
        grid: Document | Unset = UNSET,
        requirements: "Documents | Unset | None" = UNSET,
        pricing: Literal["fixed_binary", "relaxed", "uniform"] | Unset | None = UNSET,
        security: Literal["enforce", "report"] | Unset | None = UNSET,
        exclude: "Documents | Unset" = UNSET,
        name: str | Unset = UNSET,
        wait_s: float = math.inf,
    ) -> Result:
        """Clear the book as it stands, with changes. The gate stays open and nothing is published.

        Args:
            auction: The auction, or its id.
            periods: Changes to the forecasts, applied in order.
            grid: The frequency limits to change.
            requirements: In place of all of the auction's. An empty list drops them.
            pricing: Another pricing rule.
            security: Whether to enforce the frequency limits, or only to report on them.
            exclude: Offers to leave out, each as `{"provider", "offer"}`. With no `offer`, all of
                the provider's are left out. No provider is told.
            name: A label. With one, the unchanged book is cleared too, as a baseline.
            wait_s: How long to wait for the result, in seconds.

        Returns:
            The whole result.

        Raises:
            ClearingError: The clearing failed.
            TimeoutError: The clearing outlasted `wait_s`. It goes on in the service.
        """
        clearing = self.start_what_if(
            auction,
            periods=periods,
            grid=grid,
            requirements=requirements,
            pricing=pricing,
            security=security,
            exclude=exclude,
            name=name,
        )
        return self.result(clearing, wait_s=wait_s)

    def market_power(
        self, auction: Ref, *, clearing: Ref | None = None, time_limit_s: float | None = None
    ) -> MarketPower:
        """Find each provider's shares, and the periods in which it is pivotal.

        It works before the gate too. Shares of what is won and paid then need a what-if.

        Args:
            auction: The auction, or its id.
            clearing: A what-if or a replaced result, in place of the published one.
            time_limit_s: Seconds to search for pivotal providers, 30 by default. What is not proven
                by then is undecided. The client's `timeout_s` must be longer.

        Returns:
            The report, as `freqclear.market_power` gives it.
        """
        path = url_path("auctions", auction, "market-power")
        report = self._get(path, clearing=clearing, time_limit_s=time_limit_s)
        return MarketPower.model_validate(report, extra="ignore")

    def start_what_if(
        self,
        auction: Ref,
        *,
        periods: "Documents | Unset" = UNSET,
        grid: Document | Unset = UNSET,
        requirements: "Documents | Unset | None" = UNSET,
        pricing: Literal["fixed_binary", "relaxed", "uniform"] | Unset | None = UNSET,
        security: Literal["enforce", "report"] | Unset | None = UNSET,
        exclude: "Documents | Unset" = UNSET,
        name: str | Unset = UNSET,
    ) -> Reply:
        """Start a what-if, and return without waiting for its result.

        Args:
            auction: The auction, or its id.
            periods: Changes to the forecasts, applied in order.
            grid: The frequency limits to change.
            requirements: In place of all of the auction's. An empty list drops them.
            pricing: Another pricing rule.
            security: Whether to enforce the frequency limits, or only to report on them.
            exclude: Offers to leave out, each as `{"provider", "offer"}`. With no `offer`, all of
                the provider's are left out. No provider is told.
            name: A label. With one, the unchanged book is cleared too, as a baseline.

        Returns:
            The clearing, to pass to `result` or `compare`.
        """
        changes = given_fields(
            periods=periods,
            grid=grid,
            requirements=requirements,
            pricing=pricing,
            security=security,
            exclude=exclude,
            name=name,
        )
        path = url_path("auctions", auction, "what-ifs")
        return self._write("POST", path, encode_changes(changes), retry="if_not_served")

    def correct(
        self,
        auction: Ref,
        *,
        reason: str,
        exclude: "Documents | Unset" = UNSET,
        reinstate: "Documents | Unset" = UNSET,
        periods: "Documents | Unset" = UNSET,
        requirements: "Documents | Unset | None" = UNSET,
        time_limit_s: float | None = None,
        wait_s: float = math.inf,
        idempotency_key: str | None = None,
    ) -> Result:
        """Clear a published auction again with what was wrong put right, and replace its result.

        Args:
            auction: The auction, or its id.
            reason: What was wrong. Every provider sees it, so it should name none.
            exclude: Offers to leave out, each as `{"provider", "offer", "reason"}`.
            reinstate: Exclusions to lift, each as `{"provider", "offer"}`.
            periods: Changes to the forecasts, applied in order.
            requirements: In place of all of the auction's.
            time_limit_s: The solver's time limit in seconds, in place of the auction's own.
            wait_s: How long to wait for the result, in seconds.
            idempotency_key: That of an earlier try's error, to repeat the call safely.

        Returns:
            The whole new result.

        Raises:
            ClearingError: The clearing failed, so the earlier result stands.
            TimeoutError: The clearing outlasted `wait_s`. It goes on in the service.
        """
        changes = given_fields(
            reason=reason,
            exclude=exclude,
            reinstate=reinstate,
            periods=periods,
            requirements=requirements,
        )
        path, body = url_path("auctions", auction, "corrections"), encode_changes(changes)
        query = {"time_limit_s": time_limit_s, "include_result": False}
        clearing = self._write("POST", path, body, query, idempotency_key=idempotency_key)
        return self.result(clearing, wait_s=wait_s)

    def clearings(
        self, auction: Ref, *, indicative: bool | None = None, limit: int = PAGE_SIZE
    ) -> Rows:
        """List an auction's clearings, what-ifs and corrections, without their results.

        Args:
            auction: The auction, or its id.
            indicative: Only what-ifs if true, or only the rest if false.
            limit: How many rows each request asks for. Every page is read.

        Returns:
            The clearings, newest first.
        """
        path = url_path("auctions", auction, "clearings")
        return self._list(path, Rows(as_row=dict), indicative=indicative, limit=limit)

    def result(self, clearing: Ref, *, wait_s: float = math.inf) -> Result:
        """Wait for a clearing to end, and read its result.

        Args:
            clearing: A clearing from `clearings` or `start_what_if`, or its id.
            wait_s: How long to wait for the result, in seconds.

        Returns:
            The whole result.

        Raises:
            ClearingError: The clearing failed.
            TimeoutError: The clearing outlasted `wait_s`. It goes on in the service.
        """
        ended = self._wait_for_clearing(clearing, wait_s, include_result=True)
        return Result.model_validate(ended["result"], extra="ignore")

    def compare(
        self, clearing: Ref, baseline: Ref | None = None, *, wait_s: float = math.inf
    ) -> Reply:
        """Compare a what-if with its baseline, or a correction with the result that it replaces.

        Args:
            clearing: The what-if or the correction, or its id.
            baseline: Another clearing of the same auction, in place of its own baseline.
            wait_s: How long to wait for each of the two, in seconds.

        Returns:
            The comparison, with figures `before` and `after`.

        Raises:
            ClearingError: One of the clearings failed.
            TimeoutError: One of them outlasted `wait_s`. It goes on in the service.
        """
        ended = self._wait_for_clearing(clearing, wait_s)
        if baseline := baseline or ended.get("baseline"):
            baseline = self._wait_for_clearing(baseline, wait_s)
        return self._get(url_path("clearings", ended, "comparison"), baseline=baseline)

    def exclude(
        self, auction: Ref, provider: str, offer: str | None = None, *, reason: str
    ) -> Reply:
        """After the gate, leave an offer or a provider out. A running clearing stops.

        Args:
            auction: The auction, or its id.
            provider: Whose offer it is.
            offer: The offer's id. By default all of the provider's offers are left out.
            reason: Why. The provider sees it.

        Returns:
            The exclusion.
        """
        body = encode_json({"provider": provider, "offer": offer, "reason": reason})
        return self._write("POST", url_path("auctions", auction, "exclusions"), body)

    def lift_exclusion(self, auction: Ref, provider: str, offer: str | None = None) -> None:
        """Take back an exclusion.

        Args:
            auction: The auction, or its id.
            provider: The provider that the exclusion names.
            offer: The id of the offer that it names, if it names one.
        """
        path = url_path("auctions", auction, "exclusions")
        query = {"provider": provider, "offer": offer}
        self._write("DELETE", path, query=query, retry="if_not_served")

    def _wait_for_clearing(
        self, clearing: Ref, wait_s: float, *, include_result: bool = False
    ) -> Reply:
        path = url_path("clearings", clearing)
        for interval_s in poll_intervals(wait_s):
            found = self._get(path, wait=interval_s, include_result=include_result)
            if found["state"] == "failed":
                raise ClearingError(found["error"])
            if found["state"] == "done":
                return found
        raise TimeoutError(f"clearing {found['id']} is still {found['state']}, and goes on")
