"""What the shortfall prices that are typed in a form could cost, before the form is saved."""

from collections.abc import Mapping
from typing import Any

from clearing.documents.periods import DailyPeriods
from clearing.documents.terms import Rules, Terms
from clearing.report.market_power import describe_exposure
from freqclear.console.forms import Form
from freqclear.console.terms_inputs import CURRENCY, terms_inputs
from freqclear.files.errors import FileError
from freqclear.files.json_documents import validate
from freqclear.market.schedule_documents import ANY_DATE

NOT_VALID = "What a short day could pay appears here once the figures are valid."

_RULES = "rules.shortfall_price", "rules.unserved_price", "rules.security"
_NEW_DAY = "currency", "periods.losses_mw", "periods.demand_losses_mw", "periods.demand_mw"
_EXAMPLE_LOSS_MW = 1000
# The exposure does not depend on the limits, which the form may not have yet.
_ANY_GRID = {"nominal_frequency_hz": 50, "max_rocof_hz_per_s": 1, "max_deviation_hz": 1}


def describe_typed_exposure(typed: Mapping[str, str], stored: Terms | None = None) -> str:
    """The typed prices apply to the `stored` terms, or else to 24 hours of the typed forecast."""
    names = _RULES if stored else _RULES + _NEW_DAY
    form = Form([x for x in (CURRENCY, *terms_inputs(DailyPeriods)) if x.name in names])
    try:
        data = form.bind(typed).parse()
        rules = validate(Rules, data.get("rules", {}))
        if stored:
            return describe_exposure(stored.model_copy(update={"rules": rules}))
        if "periods" in data:
            return describe_exposure(_new_day(data, rules, {"losses_mw": {}} | data["periods"]))
        example = _new_day(data, rules, {"losses_mw": {"example": _EXAMPLE_LOSS_MW}})
    except FileError:
        return NOT_VALID
    return f"Take a day with a loss of {_EXAMPLE_LOSS_MW:,} MW. {describe_exposure(example)}"


def _new_day(data: dict[str, Any], rules: Rules, forecast: dict[str, Any]) -> Terms:
    periods = validate(DailyPeriods, forecast).periods_on(ANY_DATE, "UTC")
    day = {"currency": data.get("currency", ""), "rules": rules, "periods": periods}
    return validate(Terms, day | {"grid": _ANY_GRID})
