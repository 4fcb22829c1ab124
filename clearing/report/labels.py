"""How numbers, times and codes are worded on pages, in plots and in the terminal."""

import re
from datetime import datetime
from decimal import Decimal
from zoneinfo import ZoneInfo

from clearing.documents.result import Rise, Security
from clearing.settlement.comparison import Compared, ComparedProduct, Comparison

NO_VALUE = "\N{EN DASH}"
LONGEST_DAY_S = 25 * 3600
"""Times that span more than this need a date as well as a clock time."""

_SECONDS = r"\d{1,4}(?:\.\d+)?(?:e-\d+)?"
_CODE_LABELS = {"rocof": "RoCoF", "make_whole": "make-whole", "fixed_binary": "fixed-binary"}
# Energy, and every kind of offer that sells it, is priced per MWh.
_PRICED_PER = {
    **dict.fromkeys(["response", "product", "loss_reduction", "loss", "demand_loss"], "MW/h"),
    "inertia": "MW.s/h",
    "damping": "(MW/Hz)/h",
}


def format_number(value: float | None, digits: int = 6) -> str:
    """Round to significant digits, so that an island's kW and a continent's GW both read well."""
    if value is None:
        return NO_VALUE
    rounded = round(value) if abs(value) >= 10**digits else float(f"{value:.{digits}g}") + 0.0
    return f"{Decimal(repr(rounded)).normalize():,f}"


def format_money(amount: float | Decimal) -> str:
    return f"{amount:z,.2f}"


def volume_unit(kind: str) -> str:
    return "MW.s" if kind == "inertia" else "MW"


def price_unit(kind: str, currency: str) -> str:
    per = _PRICED_PER.get(kind, "MWh")
    return f"{currency}/{per}" if currency else f"per {per}"


def clock_time(time: datetime) -> str:
    return time.strftime("%H:%M:%S" if time.second else "%H:%M")


def utc_offset(time: datetime) -> str:
    offset = time.strftime("%z")
    return "UTC" if offset == "+0000" else f"UTC{offset[:3]}:{offset[3:5]}"


def zone_name(time: datetime) -> str:
    """Name the time zone, such as `Europe/London`, or give its offset if it has no name."""
    return time.tzinfo.key if isinstance(time.tzinfo, ZoneInfo) else utc_offset(time)


def code_label(code: str) -> str:
    """Put one of the documents' codes, such as `steady_state`, in words."""
    return _CODE_LABELS.get(code, code.replace("_", " "))


def ramp_label(delay_s: float, delivery_time_s: float) -> str:
    ramp = f"{format_number(delivery_time_s)} s ramp" if delivery_time_s else "step"
    return f"{ramp} after {format_number(delay_s)} s" if delay_s else ramp


def service_label(name: str) -> str:
    """Put a simulated service's name in words. A plain ramp is named like `0.5 s + 2 s`."""
    times = re.fullmatch(rf"({_SECONDS}) s \+ ({_SECONDS}) s", name)
    return ramp_label(float(times[1]), float(times[2])) if times else name


def product_label(compared: ComparedProduct) -> str:
    if compared.delivery_time_s is None:
        return compared.product or code_label(compared.kind)
    return f"response, {ramp_label(compared.delay_s or 0, compared.delivery_time_s)}"


def compared_amounts(comparison: Comparison) -> dict[str, Compared]:
    """Return a comparison's sums of money, by label."""
    return {
        "Offered cost": comparison.cost,
        "Payments at the clearing prices": comparison.payments,
        "Make-whole": comparison.make_whole,
        "The operator pays": comparison.total,
    }


def binding_limits(contingency: Security | Rise) -> str:
    names = ", ".join(map(code_label, contingency.binding))
    return names.replace("nadir", "peak") if isinstance(contingency, Rise) else names


def describe_shortfall_cause(contingency: Security | Rise) -> str | None:
    """Say why a loss is not secured. There is no cause where the limits were only reported."""
    ids = contingency.shortfall_requirements
    names = " and ".join(ids)
    limited = f"requirements {names} allow" if len(ids) > 1 else f"requirement {names} allows"
    match contingency.shortfall_cause:
        case "requirement":
            return f"enough was offered, but {limited} no more"
        case "supply":
            cause, offered = "not enough was offered", "that"
        case "shortfall_price":
            cause, offered = "securing it costs more than the shortfall price", "what was offered"
        case "unknown":
            return "the time limit passed before the cause was found"
        case None:
            return None
    return f"{cause}, and {limited} only part of {offered}" if ids else cause
