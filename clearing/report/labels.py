"""How figures and codes are worded on pages, in plots and in the terminal."""

import re
from decimal import Decimal

from clearing.documents.result import Rise, Security
from clearing.settlement.comparison import Compared, ComparedProduct, Comparison

NO_VALUE = "\N{EN DASH}"

_SECONDS = r"\d{1,4}(?:\.\d+)?(?:e-\d+)?"
_WORDS = {
    "rocof": "RoCoF",
    "make_whole": "make-whole",
    "fixed_binary": "fixed-binary",
}


def format_number(value: float | None, digits: int = 6) -> str:
    """Significant digits, as an island's kilowatts and a continent's gigawatts share a page."""
    if value is None:
        return NO_VALUE
    rounded = round(value) if abs(value) >= 10**digits else float(f"{value:.{digits}g}") + 0.0
    return f"{Decimal(repr(rounded)).normalize():,f}"


def code_label(code: str) -> str:
    return _WORDS.get(code, code.replace("_", " "))


def describe_shortfall_cause(fault: Security | Rise) -> str | None:
    """None where the limits were only reported, as the clearing did not try to keep them."""
    names = " and ".join(fault.shortfall_requirements)
    several = len(fault.shortfall_requirements) > 1
    limited = f"requirements {names} allow" if several else f"requirement {names} allows"
    return {
        "supply": "not enough was offered" + f", and {limited} only part of that" * bool(names),
        "requirement": f"enough was offered, but {limited} no more",
        "shortfall_price": "securing it costs more than the shortfall price"
        + f", and {limited} only part of what was offered" * bool(names),
    }.get(fault.shortfall_cause or "")


def ramp_label(delay_s: float, delivery_time_s: float) -> str:
    ramp = f"{format_number(delivery_time_s)} s ramp" if delivery_time_s else "step"
    return f"{ramp} after {format_number(delay_s)} s" if delay_s else ramp


def service_label(name: str) -> str:
    """The simulator names a plain ramp by its two times, as in `0.5 s + 2 s`."""
    times = re.fullmatch(rf"({_SECONDS}) s \+ ({_SECONDS}) s", name)
    return ramp_label(float(times[1]), float(times[2])) if times else name


def product_label(compared: ComparedProduct) -> str:
    if compared.delivery_time_s is None:
        return compared.product or code_label(compared.kind)
    return f"response, {ramp_label(compared.delay_s or 0, compared.delivery_time_s)}"


def compared_amounts(comparison: Comparison) -> dict[str, Compared]:
    return {
        "Offered cost": comparison.cost,
        "Payments at the clearing prices": comparison.payments,
        "Make-whole": comparison.make_whole,
        "The operator pays": comparison.total,
    }


def binding_limits(fault: Security | Rise) -> str:
    names = ", ".join(map(code_label, fault.binding))
    return names.replace("nadir", "peak") if isinstance(fault, Rise) else names
