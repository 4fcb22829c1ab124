"""The library that clears a market for grid frequency services, with no HTTP or SQL.

`import freqclear` gives all the names in `__all__`. The modules are no public interface.
"""

from collections.abc import Mapping
from importlib import import_module
from typing import TYPE_CHECKING, Any

from pydantic import ValidationError

from clearing.competition.documents import MarketPower
from clearing.competition.exposure import ShortfallExposure, shortfall_exposure
from clearing.delivery.outages import Outage
from clearing.documents.energy_offers import (
    ColdStart,
    GeneratorOffer,
    RenewableOffer,
    Rung,
    StorageOffer,
    UnitResponse,
)
from clearing.documents.market import Market, validate_market
from clearing.documents.periods import Day, Period
from clearing.documents.products import CurvePoint, Product, UntimedProduct
from clearing.documents.requirements import Requirement, Step
from clearing.documents.result import (
    Award,
    Charge,
    ClearingError,
    Commitment,
    MakeWhole,
    PeriodPrices,
    Progress,
    ProgressListener,
    RequirementOutcome,
    Result,
    Security,
    SolverReport,
)
from clearing.documents.service_offers import InertiaOffer, LossReductionOffer, ResponseOffer
from clearing.documents.terms import Grid, Performance, Rules
from clearing.settlement.comparison import Comparison, compare
from clearing.settlement.statements import Settlement, Statement, settlement, statement

__all__ = [
    "Assessment",
    "Award",
    "Charge",
    "ClearingError",
    "ColdStart",
    "Commitment",
    "Comparison",
    "CurvePoint",
    "Day",
    "DeliveryReport",
    "FrequencyRecord",
    "GeneratorOffer",
    "Grid",
    "InertiaOffer",
    "LossReductionOffer",
    "MakeWhole",
    "Market",
    "MarketPower",
    "MeterReadings",
    "Outage",
    "Performance",
    "Period",
    "PeriodPrices",
    "Product",
    "Progress",
    "RenewableOffer",
    "Requirement",
    "RequirementOutcome",
    "ResponseOffer",
    "Result",
    "Rules",
    "Rung",
    "Security",
    "Settlement",
    "ShortfallExposure",
    "SolverReport",
    "Statement",
    "Step",
    "StorageOffer",
    "UnitResponse",
    "UntimedProduct",
    "assess",
    "carry",
    "clear",
    "compare",
    "frequency_limits",
    "market_power",
    "settlement",
    "shortfall_exposure",
    "statement",
    "verify",
]

if TYPE_CHECKING:
    from clearing.constraints.frequency.cones import frequency_limits
    from clearing.delivery.deductions import Assessment, DeliveryReport, assess
    from clearing.delivery.readings import FrequencyRecord, MeterReadings
else:
    # These load at their first use, as cvxpy and NumPy are slow to import.
    _MODULE_OF = {
        "frequency_limits": "constraints.frequency.cones",
        **dict.fromkeys(("Assessment", "DeliveryReport", "assess"), "delivery.deductions"),
        **dict.fromkeys(("FrequencyRecord", "MeterReadings"), "delivery.readings"),
    }

    def __getattr__(name: str) -> object:
        if name not in _MODULE_OF:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module(f"clearing.{_MODULE_OF[name]}"), name)


def clear(
    market: Market | Mapping[str, Any],
    *,
    on_progress: ProgressListener | None = None,
    processes: int = 1,
) -> Result:
    """Clear a market: find the cheapest secure awards, and price and settle them.

    The search stops when the cost is proven to within `rules.mip_gap` of the least, or at
    `rules.time_limit_s` with the best secure awards so far. `result.solver` says which. Too few
    offers are no error: the result then has the status `shortfall`, and names the cause.

    Args:
        market: A `Market`, or its document as a dict.
        on_progress: Called with a `Progress` at each stage, and whenever the gap changes.
        processes: The most processes to use. Periods that no offer joins are cleared in parallel,
            with the same result. That needs Linux and a caller with no other threads, and
            otherwise one process clears them all.

    Returns:
        The awards, prices, security figures and make-whole amounts. Volumes are in MW, or in MW.s
        for inertia, and prices are per unit and hour.

    Raises:
        pydantic.ValidationError: The market is invalid, even if only a later edit made it so.
        ClearingError: There is no result, because no secure awards or `relaxed` prices were found
            within the time limit, the offers' own constraints contradict each other, or a solver
            failed.
    """
    # The solvers take a second to import, and most users of the documents never need them.
    from clearing.solve.pipeline import clear_market

    return clear_market(validate_market(market), on_progress or (lambda _: None), processes)


def verify(market: Market | Mapping[str, Any], result: Result | Mapping[str, Any]) -> list[str]:
    """Check a result against its market, by sums of its own. It trusts no solver.

    It checks the offers' limits and links, security, the prices, payments and make-whole amounts.
    It does not prove that the cost is the least. A result of an earlier release is accepted too.

    Args:
        market: A `Market`, or its document as a dict.
        result: A `Result`, or its document as a dict.

    Returns:
        A sentence for each problem, so an empty list means that the result holds. An invalid
        market is reported in the same way.

    Raises:
        pydantic.ValidationError: `result` is not a result document.
    """
    from clearing.verification.verify import find_problems

    try:
        market = validate_market(market, "names")
    except ValidationError as error:
        return [
            f"the market is invalid at {'.'.join(map(str, each['loc']))}: {each['msg']}"
            for each in error.errors()
        ]
    return list(dict.fromkeys(find_problems(market, Result.model_validate(result))))


def market_power(
    market: Market | Mapping[str, Any],
    result: Result | Mapping[str, Any] | None = None,
    *,
    time_limit_s: float = 60.0,
) -> MarketPower:
    """Find each provider's share of a market, and the periods that cannot do without it.

    A provider is pivotal in a period if, without its offers, no awards at any price meet the
    enforced frequency limits, the requirements' minimums and the demand for energy. In a period
    that is short anyway, it is pivotal if the shortfall would be larger.

    Args:
        market: A `Market`, or its document as a dict.
        result: Its result, for the shares of what is won and paid.
        time_limit_s: The search for pivotal providers stops after about this many seconds. What it
            has not proven by then is reported as undecided.

    Returns:
        The shares and the pivotal periods of each provider, with the market's `shortfall_exposure`.

    Raises:
        ValueError: The result has a period that the market lacks.
        pydantic.ValidationError: A document is invalid.
    """
    from clearing.competition.analysis import analyse_power

    cleared = None if result is None else Result.model_validate(result)
    return analyse_power(validate_market(market), cleared, time_limit_s)


def carry(
    market: Market | Mapping[str, Any],
    result: Result | Mapping[str, Any],
    next_market: Market | Mapping[str, Any],
) -> Market:
    """Start the next market from the state in which a result leaves each generator and store.

    Offers are matched by provider and id. A store's level is cut to a smaller `energy_mwh`, and a
    `min_mwh` above its level is lowered to that level. The logger `clearing` warns of each.

    Args:
        market: The market that was cleared.
        result: Its result.
        next_market: A market that starts as one of `market`'s periods with demand ends. Any later
            periods of `market` count as a look ahead.

    Returns:
        A copy of `next_market` with new `initially_on`, `initial_h`, `initial_mw` and
        `initial_period_h` for generators, and `initial_mwh` for stores.

    Raises:
        ValueError: The markets do not adjoin, the result is not that of `market`, or a cluster has
            another number of units.
        pydantic.ValidationError: A document is invalid, or the next market is with its new state.
    """
    from clearing.initial_states import carry_state

    return carry_state(
        validate_market(market, "names"),
        Result.model_validate(result),
        validate_market(next_market),
    )
