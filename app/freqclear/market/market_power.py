"""An auction's market power, worked out in a solver process of its own. Nothing is stored.

The process imports this module, so it imports nothing of the database.
"""

from collections.abc import Callable
from functools import partial
from time import monotonic

import clearing
from clearing import ClearingError, MarketPower, Result
from freqclear.access.throttling import checkpoint
from freqclear.errors import RequestError
from freqclear.logs import standard_error
from freqclear.market.clearings.verified import parse_stored_market
from freqclear.processes import ChildDiedError, SolverProcess, lower_priority
from freqclear.settings import Settings

_POLL_S = 0.2


def analyse_in_child(
    market_json: bytes, winners: Result | None, time_limit_s: float, settings: Settings
) -> MarketPower:
    """Analyse a stored market. The process is killed if it overruns, or if the caller hangs up."""
    allowed_s = time_limit_s + settings.overrun_grace_s
    deadline, work = monotonic() + allowed_s, partial(_analyse, market_json, winners, time_limit_s)
    with SolverProcess(work, log=standard_error.write) as child:
        while not child.is_finished:
            if monotonic() > deadline:
                raise RequestError("unavailable", f"the analysis was stopped after {allowed_s:g} s")
            checkpoint()
            child.receive(_POLL_S)
    try:
        outcome = child.result()
    except ChildDiedError as error:
        raise RequestError("unavailable", f"the analysis failed: {error}") from None
    if isinstance(outcome, ClearingError):
        raise RequestError("conflict", str(outcome))
    return outcome


def _analyse(
    market_json: bytes, winners: Result | None, time_limit_s: float, _: Callable[..., None]
) -> MarketPower | ClearingError:
    lower_priority(is_expendable=True)
    try:
        market = parse_stored_market(market_json)
    except ClearingError as error:
        return error
    return clearing.market_power(market, winners, time_limit_s=time_limit_s)
