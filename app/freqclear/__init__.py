"""Clear auctions for grid frequency services.

`import freqclear` gives the library, the simulator, the file readers and the client for a service.
This package's modules are the service, the console and the command line, and no public interface.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from clearing import *  # noqa: F403
    from clearing.simulation import *  # noqa: F403
    from freqclear.client import *  # noqa: F403
    from freqclear.files.errors import FileError as FileError
    from freqclear.files.forecasts import read_forecasts as read_forecasts
    from freqclear.files.forecasts import read_series as read_series
    from freqclear.files.offers import read_offers as read_offers
    from freqclear.files.options import ReadOptions as ReadOptions
    from freqclear.files.readings import read_frequency as read_frequency
    from freqclear.files.readings import read_meter as read_meter
    from freqclear.files.requirements import read_requirements as read_requirements
else:
    # Each name loads at its first use, so that a command which needs none starts sooner.
    _NAMES = {
        "clearing": """
            clear verify carry compare settlement statement frequency_limits ClearingError Progress
            Market Grid Rules Product UntimedProduct CurvePoint Period Day Requirement Step
            ResponseOffer InertiaOffer LossReductionOffer
            GeneratorOffer RenewableOffer StorageOffer UnitResponse Rung ColdStart
            Result Award PeriodPrices Security RequirementOutcome MakeWhole Commitment SolverReport
            market_power shortfall_exposure MarketPower ShortfallExposure
            Statement Settlement Comparison Charge
            assess Performance FrequencyRecord MeterReadings Outage Assessment DeliveryReport
        """,
        "clearing.simulation": """
            simulate period_scenario fastest_ramp SimulationError
            Scenario Ramp Droop ProductVolume LaterLoss Simulation RampSearch HonestRamp
        """,
        "freqclear.client": """
            Client Reply Rows FileOptions UNSET
            ServiceError UnauthenticatedError ForbiddenError NotFoundError InvalidError
            ConflictError GateClosedError NotClearedError ChangedError UnavailableError
        """,
        "freqclear.files.errors": "FileError",
        "freqclear.files.forecasts": "read_forecasts read_series",
        "freqclear.files.offers": "read_offers",
        "freqclear.files.options": "ReadOptions",
        "freqclear.files.readings": "read_frequency read_meter",
        "freqclear.files.requirements": "read_requirements",
    }
    _MODULE_OF = {name: module for module, names in _NAMES.items() for name in names.split()}
    __all__ = [*_MODULE_OF]

    def __getattr__(name: str) -> object:
        if name not in _MODULE_OF:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module(_MODULE_OF[name]), name)

    def __dir__() -> list[str]:
        return [*globals(), *__all__]
