"""The operator's request for an auction's market power, from the API or the console."""

from collections.abc import AsyncIterator
from dataclasses import dataclass, replace
from typing import Annotated

from fastapi import Depends, Query, Request

from clearing import MarketPower
from clearing.report.market_power import power_table
from clearing.report.tables import Table
from freqclear.market.auctions import Auction, find_auction
from freqclear.market.clearings.records import clearing_input
from freqclear.market.double_selling import foresee_market_json
from freqclear.market.downloads import auction_name_parts
from freqclear.market.market_power import analyse_in_child
from freqclear.market.results import ResultView
from freqclear.web.calls import Call, service_of, take_turn

# A proxy commonly gives up on a reply after a minute.
DEFAULT_TIME_LIMIT_S, LONGEST_TIME_LIMIT_S = 30.0, 600.0

TimeLimit = Annotated[
    float,
    Query(gt=0, le=LONGEST_TIME_LIMIT_S, description="What is not proven by then is undecided."),
]


async def _in_turn(request: Request) -> AsyncIterator[None]:
    async with take_turn(request, service_of(request).analyses):
        yield


TurnToAnalyse = Annotated[None, Depends(_in_turn, scope="function")]
"""A route that calls `analyse_auction` takes this, after its `Call` parameter."""


@dataclass(frozen=True)
class AuctionPower:
    auction: Auction
    report: MarketPower

    def table(self) -> Table:
        return replace(power_table(self.report), about=auction_name_parts(self.auction))


def analyse_auction(
    call: Call, auction_id: str, clearing_id: str | None, time_limit_s: float
) -> AuctionPower:
    """Analyse a clearing's input with its result, by default the published one.

    An auction that has no result yet is analysed as its book stands.
    """
    with call.reading() as connection:
        auction = find_auction(connection, auction_id)
        if clearing_id or auction.state == "cleared":
            result = ResultView.of(connection, call.caller, auction.id, clearing_id)
            market, winners = clearing_input(connection, result.clearing_id), result.of_winners()
        else:
            market, winners = foresee_market_json(connection, auction, auction.terms), None
    return AuctionPower(auction, analyse_in_child(market, winners, time_limit_s, call.settings))
