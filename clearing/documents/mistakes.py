"""Figures that only a slip of units explains, and second spellings of a name.

Earlier releases stored both, and those must still open. So they are no part of a `Grid`, a
`Product` or an offer's own validation. They are refused where a whole market, scenario or study
is read, and where the service takes new terms or offers.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import Annotated, NamedTuple

from pydantic import BeforeValidator, Field, ValidationError
from pydantic_core import InitErrorDetails, PydanticCustomError

from clearing.documents.fields import Number
from clearing.documents.names import second_spellings

# Plant disconnects well before this deviation, or before a tenth of nominal if that is more.
_PLAUSIBLE_DEVIATION_HZ = 5.0
# Machines have under 10 s, and flywheels and grid-forming inverters some tens.
_PLAUSIBLE_INERTIA_S = 100.0
# What has ever been accepted.
_MOST_HZ, _MOST_S = 1000, 3600


class Mistake(NamedTuple):
    location: tuple[str | int, ...]
    message: str


class NameUse(NamedTuple):
    """One use of a name in a document."""

    what: str
    """Such as "loss". Only names of the same thing can clash."""
    name: str
    location: tuple[str | int, ...]


def spelling_mistakes(
    names: Iterable[NameUse], stored: Iterable[NameUse] = ()
) -> Iterator[Mistake]:
    """Each second spelling, where it is first used. Those that are in `stored` stand."""
    places: dict[str, dict[str, tuple[str | int, ...]]] = defaultdict(dict)
    for each in names:
        places[each.what].setdefault(each.name, each.location)
    earlier = defaultdict(set)
    for each in stored:
        earlier[each.what].add(each.name)
    for what, place_of in places.items():
        for name, message in second_spellings(place_of, earlier[what]).items():
            yield Mistake(place_of[name], message)


def deviation_mistake(hz: float, nominal_hz: float | None = None) -> str | None:
    """Why this cannot be a deviation in Hz. With no `nominal_hz`, the grid has 50 or 60 Hz."""
    nominal_hz = nominal_hz or (50 if hz < 55 else 60)
    if hz <= max(_PLAUSIBLE_DEVIATION_HZ, nominal_hz / 10):
        return None
    as_mhz, as_frequency = f"{hz / 1000:g}", f"{round(abs(hz - nominal_hz), 9):g}"
    if abs(hz - nominal_hz) > nominal_hz / 10:
        return f"{hz:g} looks like mHz, but this is a deviation in Hz: did you mean {as_mhz}?"
    return (
        f"{hz:g} looks like a frequency, but this is a deviation in Hz from the nominal "
        f"{nominal_hz:g} Hz: did you mean {as_frequency}"
        + (f", or {as_mhz} if it is in mHz?" if hz == round(hz) else "?")
    )


def deviation_mistakes(
    figures: Iterable[tuple[tuple[str | int, ...], float | None]], nominal_hz: float | None
) -> Iterator[Mistake]:
    """Of figures with their locations."""
    for location, hz in figures:
        if message := deviation_mistake(hz or 0.0, nominal_hz):
            yield Mistake(location, message)


def inertia_mistake(seconds: float, rating_mw: float | None = None) -> str | None:
    """Why this cannot be an inertia constant."""
    if seconds <= _PLAUSIBLE_INERTIA_S:
        return None
    cause = f"{seconds:g} looks like MW.s, but this is in seconds, and usually 2 to 10"
    if rating_mw and seconds / rating_mw <= _PLAUSIBLE_INERTIA_S:
        return (
            f"{cause}: did you mean {seconds / rating_mw:.3g}, which is that over {rating_mw:g} MW?"
        )
    return f"{cause}: divide it by the rating in MW"


def raise_mistakes(title: str, mistakes: Iterable[Mistake]) -> None:
    """Raise a `ValidationError` that has each mistake at its own field, if there are any."""
    errors = [
        InitErrorDetails(
            type=PydanticCustomError("likely_mistake", "{text}", {"text": each.message}),
            loc=each.location,
            input=None,
        )
        for each in mistakes
    ]
    if errors:
        raise ValidationError.from_exception_data(title, errors)


def prefix_locations(
    prefix: tuple[str | int, ...], mistakes: Iterable[Mistake]
) -> Iterator[Mistake]:
    return (Mistake(prefix + each.location, each.message) for each in mistakes)


def _explain_huge_deviation(value: object) -> object:
    if isinstance(value, int | float) and _MOST_HZ < value < 1e9:
        raise ValueError(deviation_mistake(value))
    return value


def _explain_huge_inertia_constant(value: object) -> object:
    if isinstance(value, int | float) and _MOST_S < value < 1e12:
        raise ValueError(inertia_mistake(value))
    return value


Hertz = Annotated[Number, Field(ge=0, le=_MOST_HZ), BeforeValidator(_explain_huge_deviation)]
PositiveHertz = Annotated[
    Number, Field(gt=0, le=_MOST_HZ), BeforeValidator(_explain_huge_deviation)
]
Deviation = Annotated[
    Number, Field(ge=0.001, le=_MOST_HZ), BeforeValidator(_explain_huge_deviation)
]
InertiaConstant = Annotated[
    Number, Field(ge=0, le=_MOST_S), BeforeValidator(_explain_huge_inertia_constant)
]
