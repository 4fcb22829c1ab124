"""The client's method for an auction's market power."""

from clearing import MarketPower
from freqclear.client.connection import Connection, Ref, url_path


class PowerMethods(Connection):
    """This is for the operator and auditors."""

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
