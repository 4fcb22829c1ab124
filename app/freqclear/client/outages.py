"""The client's methods for the time between the award and delivery."""

import datetime as dt
from collections.abc import Mapping, Sequence
from typing import Any, Literal

from freqclear.client.connection import PAGE_SIZE, Connection, Ref, url_path
from freqclear.client.replies import Reply, Rows
from freqclear.client.uploads import encode_json


class OutageMethods(Connection):
    """A provider declares and sees its own outages. The operator sees the cover, and tops it up."""

    def declare_outage(
        self,
        auction: Ref,
        offer: str,
        *,
        available_mw: float | None = None,
        periods: Sequence[str] | None = None,
        reason: str | None = None,
        available_mws: float | None = None,
        kind: Literal["energy", "response"] | None = None,
        product: str | None = None,
        provider: str | None = None,
        idempotency_key: str | None = None,
    ) -> Reply:
        """Say that an offer can give less than it won. It is paid for what stands.

        Args:
            auction: The cleared auction, or its id.
            offer: The offer's id.
            available_mw: The MW that it can still give. 0 takes out the whole offer.
            periods: Their ids. By default, all that it won and that have not begun. Only the
                operator may name one that has begun.
            reason: What happened. No rival sees it.
            available_mws: The inertia that it can still give, in MW.s.
            kind: For plant that won both, which awards `available_mw` is for.
            product: For plant with several responses, the one that `available_mw` is for.
            provider: Whose offer it is. The operator must say.
            idempotency_key: That of an earlier try's error, to repeat the call safely.

        Returns:
            The outage, with its `id`.

        Raises:
            InvalidError: A period has begun, or the offer won nothing in these periods.
        """
        outage = {
            "offer": offer,
            "periods": periods,
            "available_mw": available_mw,
            "available_mws": available_mws,
            "kind": kind,
            "product": product,
            "reason": reason,
            "provider": provider,
        }
        path, query = url_path("auctions", auction, "outages"), {"provider": provider}
        body = encode_json(outage)
        return self._write("POST", path, body, query=query, idempotency_key=idempotency_key)

    def outages(self, auction: Ref, *, provider: str | None = None, limit: int = PAGE_SIZE) -> Rows:
        """List the outages in force. A provider sees only its own.

        Args:
            auction: The auction, or its id.
            provider: Only this provider's.
            limit: How many rows each request asks for. Every page is read.

        Returns:
            The outages, by provider and then oldest first.
        """
        return self._list(url_path("auctions", auction, "outages"), provider=provider, limit=limit)

    def take_back_outage(self, auction: Ref, outage: Ref, *, reason: str) -> None:
        """Remove an outage that was a mistake, so that its award stands again.

        Args:
            auction: The auction, or its id.
            outage: The outage, or its id.
            reason: Why. The provider sees it.
        """
        path = url_path("auctions", auction, "outages", outage)
        self._write("DELETE", path, query={"reason": reason}, retry="if_not_served")

    def cover(self, auction: Ref, *, limit: int = PAGE_SIZE) -> Rows:
        """Say whether each period is still secure, from the awards less outages, plus top-ups.

        Args:
            auction: The cleared auction or one of its top-ups, or its id.
            limit: How many rows each request asks for. Every page is read.

        Returns:
            A row for each period in time order, with `secure` and `shortfall_mw`.
        """
        return self._list(url_path("auctions", auction, "cover"), limit=limit)

    def open_top_up(
        self,
        auction: Ref,
        periods: Sequence[str] | None = None,
        *,
        forecasts: Sequence[Mapping[str, Any]] = (),
        name: str = "",
        gate_closure: dt.datetime | str | None = None,
        clear_at_gate: bool = False,
        idempotency_key: str | None = None,
    ) -> Reply:
        """Open an auction that buys only what a cleared one now lacks.

        Args:
            auction: The cleared auction, or its id.
            periods: Their ids. By default, the uncovered ones that have not begun.
            forecasts: New figures, each such as `{"id": "p3", "inertia_mws": 90000}`.
            name: By default it is made from the first auction's.
            gate_closure: Without it, the gate closes when clearing starts.
            clear_at_gate: It clears by itself at `gate_closure`.
            idempotency_key: That of an earlier try's error, to repeat the call safely.

        Returns:
            The new auction, whose `held_mw` is what still stands.

        Raises:
            ConflictError: No periods are named, and every one that has not begun is covered.
        """
        wanted = {
            "periods": periods,
            "forecasts": forecasts,
            "name": name,
            "gate_closure": gate_closure,
            "clear_at_gate": clear_at_gate,
        }
        path = url_path("auctions", auction, "top-ups")
        return self._write("POST", path, encode_json(wanted), idempotency_key=idempotency_key)
