"""Likely mistakes in a document: figures in the wrong unit, and second spellings of a name.

Stored documents may hold both, and must still open. So these checks are not validators of a
`Grid`, a `Product` or an offer. They run where a whole market, scenario or study is read, and
where the service takes new terms or offers.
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
# Not even a stored document may pass these hard limits.
_MOST_HZ, _MOST_S = 1000, 3600


Location = tuple[str | int, ...]
"""The path to a field, as in a pydantic error."""


class Mistake(NamedTuple):
    location: Location
    message: str


class NameUse(NamedTuple):
    """One use of a name in a document."""

    what: str
    """What it names, such as "loss". Only names of the same sort of thing can clash."""
    name: str
    location: Location


def spelling_mistakes(
    names: Iterable[NameUse], stored: Iterable[NameUse] = ()
) -> Iterator[Mistake]:
    """Yield each second spelling where it is first used, unless it is `stored` already."""
    places: dict[str, dict[str, Location]] = defaultdict(dict)
    for each in names:
        places[each.what].setdefault(each.name, each.location)
    earlier = defaultdict(set)
    for each in stored:
        earlier[each.what].add(each.name)
    for what, place_of in places.items():
        for name, message in second_spellings(place_of, earlier[what]).items():
            yield Mistake(place_of[name], message)


def deviation_mistake(hz: float, nominal_hz: float | None = None) -> str | None:
    """Return why a figure cannot be a deviation in Hz, or None if it can.

    With no `nominal_hz`, the grid is taken to run at 50 or 60 Hz.
    """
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
    figures: Iterable[tuple[Location, float | None]], nominal_hz: float | None
) -> Iterator[Mistake]:
    """Check deviations in Hz, each given with its location."""
    for location, hz in figures:
        if message := deviation_mistake(hz or 0.0, nominal_hz):
            yield Mistake(location, message)


def inertia_mistake(seconds: float, rating_mw: float | None = None) -> str | None:
    """Return why a figure cannot be an inertia constant in seconds, or None if it can."""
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


def prefix_locations(prefix: Location, mistakes: Iterable[Mistake]) -> Iterator[Mistake]:
    """Relocate mistakes from a nested document to the one that holds it."""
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
