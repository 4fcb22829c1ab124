"""Outages, and the volume of each award that still stands after them."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from clearing.documents.fields import Document, Megawatts, MegawattSeconds, Name, as_fraction
from clearing.documents.result import Award, AwardList

# Less than this counts as none. A meter's error is divided by what stands, and must stay finite.
_LEAST_VOLUME = 1e-6


class Availability(Document):
    """What an offer can still give. Only plant has several awards for these fields to pick from."""

    available_mw: Megawatts | None = None
    """The MW that it can still give. 0, with no `kind` or `product`, takes out the whole offer.

    For an offer of inertia alone, it is read as `available_mws`.
    """
    available_mws: MegawattSeconds | None = None
    """The inertia that it can still give."""
    kind: Literal["energy", "response"] | None = None
    """For plant, the awards that `available_mw` is for. Several share it in proportion."""
    product: Name | None = None
    """For plant with several responses, the one that `available_mw` is for."""

    @property
    def is_total(self) -> bool:
        """Whether nothing at all is left of the offer."""
        return self.available_mw == 0 and not (self.kind or self.product or self.available_mws)

    def limits_mw_of(self, kind: str, product: str | None) -> bool:
        """Return whether `available_mw` is for an award of this kind and product."""
        is_named = self.kind in (None, kind) and self.product in (None, product)
        return self.available_mw is not None and kind != "inertia" and is_named

    @model_validator(mode="after")
    def _check_figures(self) -> Self:
        if self.available_mw is None and self.available_mws is None:
            raise ValueError("available_mw is required, or available_mws for inertia")
        if self.available_mw is None and (self.kind or self.product):
            raise ValueError("kind and product say what available_mw is for, so give that too")
        return self


class Outage(Availability):
    """A statement that an offer can give less than it won, in some periods."""

    provider: Name
    """Whose offer it is."""
    offer: Name
    """The offer's id."""
    periods: Annotated[list[Name], Field(min_length=1)]
    """Ids of the periods that it lasts for."""
    reason: str = ""
    """What happened."""


def standing_volumes(awards: Sequence[Award], outages: Iterable[Outage]) -> list[float]:
    """Return what stands of each award: the least of its volume and of what each outage leaves.

    Args:
        awards: Rows of a result's `awards`. With one of an offer's awards in a period, give all.
        outages: The outages in force. One that names none of these awards changes nothing.

    Returns:
        A volume for each award, in its own unit and with its own sign.
    """
    columns = AwardList.of(awards).columns
    volumes, kinds, products = columns["volume"], columns["kind"], columns["product"]
    declared = defaultdict(list)
    for outage in outages:
        for period in outage.periods:
            declared[outage.provider, outage.offer, period].append(outage)
    rows_of = defaultdict(list)
    keys = zip(columns["provider"], columns["offer"], columns["period"], strict=True)
    for row, key in enumerate(keys if declared else ()):
        if key in declared:
            rows_of[key].append(row)

    standing = list(volumes)
    for key, rows in rows_of.items():
        goods = {row: (kinds[row], products[row]) for row in rows}
        for outage in declared[key]:
            for limited, stated in _limits(outage, goods):
                available = stated if stated >= _LEAST_VOLUME else 0.0
                awarded = sum(abs(as_fraction(volumes[row])) for row in limited)
                for row in limited if awarded > available else ():
                    left = float(as_fraction(volumes[row]) * as_fraction(available) / awarded)
                    standing[row] = min(standing[row], left, key=abs)
    return standing


def _limits(
    outage: Outage, goods: dict[int, tuple[str, str | None]]
) -> Iterator[tuple[list[int], float]]:
    """Yield groups of one offer's rows, each with the most that they can still give together."""
    inertia = [row for row, (kind, _) in goods.items() if kind == "inertia"]
    if outage.available_mws is not None:
        yield inertia, outage.available_mws
    if outage.available_mw is not None:
        yield [row for row in goods if outage.limits_mw_of(*goods[row])], outage.available_mw
        if outage.is_total or (len(inertia) == len(goods) and outage.available_mws is None):
            yield inertia, outage.available_mw
