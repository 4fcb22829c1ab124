"""The client's methods that read published results: awards, prices, statements and history."""

import logging
from datetime import date
from os import PathLike
from pathlib import Path
from typing import Any

from clearing.report.tables import has_make_whole_rows
from clearing.settlement.statements import Settlement, Statement
from freqclear.client.connection import PAGE_SIZE, Connection, Ref, poll_intervals, url_path
from freqclear.client.errors import NotClearedError
from freqclear.client.replies import ResultRows, Rows
from freqclear.files.saving import save_output

_log = logging.getLogger("freqclear.client")


class ReportingMethods(Connection):
    """Until an auction has a result, the methods that read one raise `NotClearedError`."""

    def awards(
        self,
        auction: Ref,
        *,
        wait_s: float = 0,
        won: bool | None = None,
        provider: str | None = None,
        offer: str | None = None,
        kind: str | None = None,
        period: str | None = None,
        clearing: Ref | None = None,
        limit: int = PAGE_SIZE,
    ) -> Rows:
        """List the awards, with losers and each row's reason. A provider sees only its own.

        Args:
            auction: The auction, or its id.
            wait_s: How long to wait for the result, in seconds. It may be `math.inf`.
            won: Only winners if true, or only losers if false.
            provider: Only this provider's rows.
            offer: Only the rows of the offer with this id.
            kind: Only `response`, `inertia`, `loss_reduction` or `energy`.
            period: Only the rows of the period with this id.
            clearing: Read a result that was replaced or, for the operator, a what-if's.
            limit: How many rows each request asks for. Every page is read.

        Returns:
            A row for each offer and period. As in the download, `table()` also has a row for
            each make-whole amount, so that `payment` adds up to what was cleared. `statement` has
            what outages and deductions take off that.

        Raises:
            NotClearedError: There is no result after `wait_s`, or the auction was cancelled.
        """
        filters = {
            "won": won,
            "provider": provider,
            "offer": offer,
            "kind": kind,
            "period": period,
            "clearing": clearing,
        }
        awards = self._wait_for_awards(auction, wait_s, filters | {"limit": limit})
        if awards and has_make_whole_rows(filters):
            owed = self.make_whole(auction, provider=provider, clearing=clearing)
            awards.other_parts["make_whole"] = [x for x in owed if offer in (None, x["offer"])]
        return awards

    def prices(
        self,
        auction: Ref | None = None,
        *,
        start: date | str | None = None,
        end: date | str | None = None,
        period: str | None = None,
        clearing: Ref | None = None,
        limit: int = PAGE_SIZE,
    ) -> Rows:
        """List the prices of one auction, or of every cleared period that starts in a span.

        Args:
            auction: The auction, or its id. Leave it out for a span.
            start: The span's first delivery date, or a time. A time with no offset is read on
                each auction's own clock.
            end: The span ends just before this, so January ends at `2027-02-01`.
            period: For an auction: only the period with this id.
            clearing: For an auction: read a result that was replaced, or a what-if's.
            limit: How many rows each request asks for. Every page is read.

        Returns:
            A row for each period, with prices per unit and hour.

        Raises:
            NotClearedError: The auction has no result.
            ValueError: Both an auction and a span were given.
        """
        path, span = _auction_or_span("prices", auction, start, end)
        rows = ResultRows("prices")
        return self._list(path, rows, **span, period=period, clearing=clearing, limit=limit)

    def security(
        self,
        auction: Ref,
        *,
        period: str | None = None,
        clearing: Ref | None = None,
        limit: int = PAGE_SIZE,
    ) -> Rows:
        """List what the awards do against the worst fall and rise of frequency.

        Args:
            auction: The auction, or its id.
            period: Only the period with this id.
            clearing: Read a result that was replaced or, for the operator, a what-if's.
            limit: How many rows each request asks for. Every page is read.

        Returns:
            A row for each period, with its nadir, RoCoF and any shortfall. The figures are
            rounded, except for the operator.

        Raises:
            NotClearedError: The auction has no result.
        """
        path, rows = url_path("auctions", auction, "security"), ResultRows("security")
        return self._list(path, rows, period=period, clearing=clearing, limit=limit)

    def commitment(
        self,
        auction: Ref,
        *,
        provider: str | None = None,
        period: str | None = None,
        clearing: Ref | None = None,
        limit: int = PAGE_SIZE,
    ) -> Rows:
        """List how many generating units run in an energy market. A provider sees only its own.

        Args:
            auction: The auction, or its id.
            provider: Only this provider's rows.
            period: Only the rows of the period with this id.
            clearing: Read a result that was replaced or, for the operator, a what-if's.
            limit: How many rows each request asks for. Every page is read.

        Returns:
            A row for each generator's offer and period.

        Raises:
            NotClearedError: The auction has no result.
        """
        path = url_path("auctions", auction, "commitment")
        rows = ResultRows("commitment")
        return self._list(
            path, rows, provider=provider, period=period, clearing=clearing, limit=limit
        )

    def make_whole(
        self,
        auction: Ref,
        *,
        provider: str | None = None,
        clearing: Ref | None = None,
        limit: int = PAGE_SIZE,
    ) -> Rows:
        """List what winners are owed on top of their payments. A provider sees only its own.

        Args:
            auction: The auction, or its id.
            provider: Only this provider's rows.
            clearing: Read a result that was replaced or, for the operator, a what-if's.
            limit: How many rows each request asks for. Every page is read.

        Returns:
            A row for each offer whose payments fall short of its offered cost.

        Raises:
            NotClearedError: The auction has no result.
        """
        path = url_path("auctions", auction, "make-whole")
        rows = ResultRows("make_whole")
        return self._list(path, rows, provider=provider, clearing=clearing, limit=limit)

    def requirement_outcomes(
        self,
        auction: Ref,
        *,
        period: str | None = None,
        clearing: Ref | None = None,
        limit: int = PAGE_SIZE,
    ) -> Rows:
        """List what was bought against the operator's requirements.

        Args:
            auction: The auction, or its id.
            period: Only the rows of the period with this id.
            clearing: Read a result that was replaced or, for the operator, a what-if's.
            limit: How many rows each request asks for. Every page is read.

        Returns:
            The volume, shortfall and price of each requirement in each period.

        Raises:
            NotClearedError: The auction has no result.
        """
        path = url_path("auctions", auction, "requirement-outcomes")
        rows = ResultRows("requirements")
        return self._list(path, rows, period=period, clearing=clearing, limit=limit)

    def statement(
        self,
        auction: Ref | None = None,
        *,
        start: date | str | None = None,
        end: date | str | None = None,
        provider: str | None = None,
        currency: str | None = None,
        clearing: Ref | None = None,
    ) -> Statement:
        """Read what one provider is paid, for one auction or for a span.

        Args:
            auction: The auction, or its id. Leave it out for a span.
            start: The span's first delivery date, or a time, as for `prices`.
            end: The span ends just before this.
            provider: For the operator: whose statement it is.
            currency: For a span: needed if its auctions have several.
            clearing: For an auction: read a result that was replaced, or a what-if's.

        Returns:
            The statement, exact to the cent.

        Raises:
            NotClearedError: The auction has no result.
            ValueError: Both an auction and a span were given.
        """
        path, span = _auction_or_span("statement", auction, start, end)
        reply = self._get(path, **span, provider=provider, currency=currency, clearing=clearing)
        return Statement.model_validate(reply, extra="ignore")

    def settlement(
        self,
        auction: Ref | None = None,
        *,
        start: date | str | None = None,
        end: date | str | None = None,
        currency: str | None = None,
        clearing: Ref | None = None,
    ) -> Settlement:
        """Read what the operator pays, for one auction or for a span. Providers may not.

        Args:
            auction: The auction, or its id. Leave it out for a span.
            start: The span's first delivery date, or a time, as for `prices`.
            end: The span ends just before this.
            currency: For a span: needed if its auctions have several.
            clearing: For an auction: read a result that was replaced, or a what-if's.

        Returns:
            The sum of the providers' statements.

        Raises:
            NotClearedError: The auction has no result.
            ValueError: Both an auction and a span were given.
        """
        path, span = _auction_or_span("settlement", auction, start, end)
        reply = self._get(path, **span, currency=currency, clearing=clearing)
        return Settlement.model_validate(reply, extra="ignore")

    def charges(
        self,
        auction: Ref | None = None,
        *,
        start: date | str | None = None,
        end: date | str | None = None,
        period: str | None = None,
        currency: str | None = None,
        clearing: Ref | None = None,
        limit: int = PAGE_SIZE,
    ) -> Rows:
        """List what each loss pays, for one auction or for a span. Providers may not.

        Args:
            auction: The auction, or its id. Leave it out for a span.
            start: The span's first delivery date, or a time, as for `prices`.
            end: The span ends just before this.
            period: For an auction: only the period with this id.
            currency: For a span: only the auctions in this currency.
            clearing: For an auction: read a result that was replaced, or a what-if's.
            limit: How many rows each request asks for. Every page is read.

        Returns:
            A row for each period and loss, where `loss` is None in the operator's own. They add up
            to all that is paid but for energy, after outages and deductions.

        Raises:
            NotClearedError: The auction has no result.
            ValueError: Both an auction and a span were given.
        """
        path, span = _auction_or_span("charges", auction, start, end)
        query = span | {"period": period, "currency": currency, "clearing": clearing}
        return self._list(path, ResultRows("charges"), **query, limit=limit)

    def exclusions(self, auction: Ref) -> Rows:
        """List the offers and providers that were left out. A provider sees only its own.

        Args:
            auction: The auction, or its id.

        Returns:
            The exclusions, with their reasons.
        """
        return self._list(url_path("auctions", auction, "exclusions"))

    def corrections(self, auction: Ref) -> Rows:
        """List an auction's published corrections.

        Args:
            auction: The auction, or its id.

        Returns:
            The corrections with their reasons, oldest first. To read the result before one, pass
            its `replaces` as another method's `clearing`.
        """
        return self._list(url_path("auctions", auction, "corrections"))

    def history(
        self,
        *,
        auction: Ref | None = None,
        provider: str | None = None,
        person: str | None = None,
        offer: str | None = None,
        action: str | None = None,
        limit: int = PAGE_SIZE,
    ) -> Rows:
        """List every action and every version of an offer. A provider sees only its own.

        Args:
            auction: Only the events of this auction.
            provider: Only this provider's events.
            person: Only what was done with this person's key.
            offer: Only the events of the offer with this id.
            action: Only this action, such as `offer_submitted`.
            limit: How many rows each request asks for. Every page is read.

        Returns:
            The events, oldest first.
        """
        return self._list(
            "/history",
            Rows(as_row=dict),
            auction=auction,
            provider=provider,
            person=person,
            offer=offer,
            action=action,
            limit=limit,
        )

    def download(
        self,
        auction: Ref | None,
        what: str,
        file: str | PathLike[str],
        *,
        start: date | str | None = None,
        end: date | str | None = None,
        won: bool | None = None,
        provider: str | None = None,
        offer: str | None = None,
        kind: str | None = None,
        period: str | None = None,
        currency: str | None = None,
        clearing: Ref | None = None,
    ) -> Path:
        """Save a table as a spreadsheet. Each filter acts as in the method that reads that table.

        An existing file that may hold a person's work is kept, as `offers.1.csv` and so on.

        Args:
            auction: The auction, or its id. With None, `prices`, `statement`, `settlement` and
                `charges` are for a span.
            what: `offers`, `requirements`, `awards`, `prices`, `security`,
                `requirement-outcomes`, `charges`, `assessments`, `statement` or `settlement`.
            file: Where to save it. The name ends in `.csv` or `.xlsx`, which sets the format.
            start: The span's first delivery date, or a time, as for `prices`.
            end: The span ends just before this.
            won: Only winners if true, or only losers if false.
            provider: Only this provider's rows.
            offer: Only the rows of the offer with this id.
            kind: Only offers or awards of this kind.
            period: Only the rows of the period with this id.
            currency: For a span: needed if its auctions have several.
            clearing: Read a result that was replaced or, for the operator, a what-if's.

        Returns:
            The path of the file.

        Raises:
            ValueError: The name has another ending, or the service has no such file.
        """
        target = Path(file)
        if (file_format := target.suffix.lower()[1:]) not in ("csv", "xlsx"):
            raise ValueError(f"{target.name!r} must end in .csv or .xlsx")
        path, span = _auction_or_span(what, auction, start, end)
        query = span | {
            "won": won,
            "provider": provider,
            "offer": offer,
            "kind": kind,
            "period": period,
            "currency": currency,
            "clearing": clearing,
            "format": file_format,
        }
        response = self._send("GET", path, query=query)
        if "content-disposition" not in response.headers:
            raise ValueError(f"the service does not give {what!r} as a file")
        is_editable = what in ("offers", "requirements")
        if kept := save_output(response.content, target, is_editable=is_editable):
            _log.warning("%s held something else, which is now in %s", target, kept)
        return target

    def _wait_for_awards(self, auction: Ref, wait_s: float, query: dict[str, Any]) -> ResultRows:
        auction_path = url_path("auctions", auction)
        for interval_s in poll_intervals(wait_s):
            try:
                rows = ResultRows("awards", make_whole=[])
                self._list(f"{auction_path}/awards", rows, wait=interval_s, **query)
                return rows
            except NotClearedError as error:
                refusal = error
                if not interval_s or self._get(auction_path)["state"] == "cancelled":
                    break
        raise refusal


def _auction_or_span(
    table: str, auction: Ref | None, start: date | str | None, end: date | str | None
) -> tuple[str, dict[str, Any]]:
    """Return the path and the query of a table that an auction and a span both have."""
    if auction is None:
        return url_path(table), {"from": start, "to": end}
    if start or end:
        raise ValueError("give an auction, or a start and an end, but not both")
    return url_path("auctions", auction, table), {}
