"""The periods that are cleared together: their timeline, goods, secured losses and scaling."""

from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import pairwise
from math import floor, log10
from typing import NamedTuple, Protocol

import numpy as np

from clearing.caching import cached_method
from clearing.documents.energy_offers import EnergyOffer
from clearing.documents.periods import Period
from clearing.documents.products import INERTIA, Good
from clearing.documents.requirements import RequirementIndex
from clearing.documents.service_offers import LossReductionOffer
from clearing.documents.terms import Terms
from clearing.model.arrays import NONE, Floats, Mask
from clearing.model.offer_arrays import OfferArrays

# Times that differ by less than this, a third of a millisecond, are the same time.
SAME_TIME_H = 1e-7
# Solvers' tolerances are absolute. So every grid is scaled until its loss is about the first of
# these, and prices are scaled until the shortfall price is at least the second.
_TYPICAL_LOSS, _TYPICAL_SHORTFALL_PRICE = 1000.0, 1e4


class Horizon:
    """The periods of one subproblem, under the market's terms. Arrays are by period."""

    def __init__(
        self,
        terms: Terms,
        periods: Sequence[Period],
        timeline: "Timeline",
        offers: OfferArrays,
        catalogue: "Catalogue",
    ) -> None:
        self.terms, self.periods, self.timeline = terms, periods, timeline
        self.catalogue = catalogue
        self.hours: Floats = np.array([period.hours for period in periods])
        self.probability: Floats = np.array([timeline.probability(period) for period in periods])
        self.has_demand: Mask = np.array([period.demand_mw is not None for period in periods])
        self.demand_mw: Floats = np.array([period.demand_mw or 0.0 for period in periods])
        # Only plant can trip, and plant needs demand, so a large market of services skips this.
        self.secured = _min_secured_losses(periods, offers[: None if self.has_demand.any() else 0])

        # Scaling and rounding follow the power of ten of a loss, so that no offer can sway them.
        losses_mw = (mw for p in periods for mw in (p.losses_mw | p.demand_losses_mw).values())
        size_mw = max([*losses_mw, self.demand_mw.max() / 10])
        size_mw = size_mw or _required_response_mw(catalogue, periods[0]) or _TYPICAL_LOSS
        magnitude = max(-6, floor(log10(size_mw)))
        self.typical_loss_mw = 10.0**magnitude
        self.decimals = 9 - magnitude
        """Awards have this many decimals: six where the loss is some thousand MW."""
        self.step_mw = 10.0**-self.decimals
        """The last decimal of an award."""

        # The solver units: the power, the price and the money that a solver sees as 1.
        self.unit_mw = self.typical_loss_mw / _TYPICAL_LOSS
        self.unit_price = min(1.0, terms.rules.shortfall_price / _TYPICAL_SHORTFALL_PRICE)
        self.unit_money = self.unit_mw * self.unit_price * float(self.hours.max())

    def __len__(self) -> int:
        return len(self.periods)

    @property
    def name(self) -> str:
        """The words for these periods in a message."""
        first, *others = self.periods
        joined = f" and the {len(others)} that offers join to it" if others else ""
        return f"period {first.id!r}{joined}"

    @property
    def expected_hours(self) -> Floats:
        """Hours times probability, which turns a price into the cost of one unit of volume."""
        return self.probability * self.hours

    def held_mw(self) -> dict[tuple[int, Good], float]:
        """Return the MW that are held, by period and good. They count as an offer with no zone."""
        held_mw: dict[tuple[int, Good], float] = defaultdict(float)
        for at, period in enumerate(self.periods):
            for product, mw in sorted(period.held_mw.items()):
                if mw:
                    held_mw[at, self.catalogue.products()[product]] += mw
        return dict(held_mw)

    def volume_steps(self, goods: Sequence[Good]) -> Floats:
        """Return the step that each good's awards are multiples of, or 0 for none.

        Energy has no step, as it must meet its demand exactly.
        """
        if not (step_mw := self.terms.rules.volume_step_mw):
            return np.zeros(len(goods))
        has_step = [good.kind in ("response", "loss_reduction") for good in goods]
        return np.where(has_step, step_mw, 0.0)


def _required_response_mw(catalogue: "Catalogue", period: Period) -> float:
    """Size a grid that has no loss by its requirements. A vast last step is ignored."""
    own = catalogue.requirements.in_period(period.id)
    minimums = (each.limits(period.id).least for each in own if each.kind == "response")
    return min(max([catalogue.largest_step_mw, *minimums]), _TYPICAL_LOSS)


class SecuredLosses(NamedTuple):
    """The smallest loss that each period secures, whatever clears.

    A unit that could exceed it is a credible loss of its own. It is infinite where no loss is
    secured, so that no unit exceeds it.
    """

    of_supply_mw: Floats
    of_demand_mw: Floats


def _min_secured_losses(periods: Sequence[Period], offers: OfferArrays) -> SecuredLosses:
    """Count named losses after all offered reductions, and declared ones at their forced output."""
    reductions_mw: dict[tuple[int, str], float] = defaultdict(float)
    declared_mw: dict[int, list[float]] = defaultdict(list)
    for at, indices in enumerate(offers.period_indices):
        if isinstance(offer := offers.template_of(at), LossReductionOffer):
            for index in indices:
                reductions_mw[index, offer.loss] += offers.max_volume[at]
        elif isinstance(offer, EnergyOffer) and offer.is_declared_loss:
            for index in indices:
                declared_mw[index].append(offer.forced_unit_mw(periods[index].id))

    def reduced_mw(index: int, losses_mw: dict[str, float]) -> list[float]:
        return [max(mw - reductions_mw[index, name], 0.0) for name, mw in losses_mw.items() if mw]

    of_supply = (reduced_mw(i, p.losses_mw) + declared_mw[i] for i, p in enumerate(periods))
    of_demand = (reduced_mw(i, p.demand_losses_mw) for i, p in enumerate(periods))
    return SecuredLosses(
        np.array([max(each, default=np.inf) for each in of_supply]),
        np.array([max(each, default=np.inf) for each in of_demand]),
    )


class Catalogue:
    """The goods that a market tells apart, and what counts them. All its subproblems share one.

    The swing equation sees only the shape of a response. A product's name and an offer's zone are
    part of a good only where a requirement asks for them, so that otherwise equal offers still tie.
    """

    def __init__(self, terms: Terms) -> None:
        self._products = terms.products
        self.requirements = RequirementIndex(terms.requirements)
        steps = (step for each in terms.requirements for step in each.steps)
        self.largest_step_mw = max((step.max_mw or 0.0 for step in steps), default=0.0)
        self.may_be_simulated = any(
            not each.is_ramp for each in terms.timed_products.values()
        ) or any(period.damping_mw_per_hz for period in terms.periods)
        """Whether the market has controllers or damping, which have no closed form."""

    def good(self, physical: Good, product: str | None, zone: str | None) -> Good:
        """Return the good that an offer sells, if it names this product and this zone."""
        name = "" if physical == INERTIA else product
        if name is None or not (zones := self.requirements.zones_of(name)):
            return physical
        return physical._replace(counts_as=name, zone=zone if zone and zone in zones else "")

    def inertia(self, zone: str | None = None) -> Good:
        return self.good(INERTIA, None, zone)

    @cached_method
    def products(self, zone: str | None = None) -> dict[str, Good]:
        by_name = sorted(self._products.items())
        return {name: self.good(product.good(name), name, zone) for name, product in by_name}


class Interval(NamedTuple):
    """A stretch of time in which plant is modelled: one of its periods, or a gap between them."""

    start_s: float  # from the start of the market
    end_s: float
    period: int = NONE  # the index in its horizon, or NONE for a gap
    may_run: bool = True  # False over periods with demand that the offer leaves out


class Timeline(Protocol):
    """How periods follow each other: in one line for a market, and in a tree for a study."""

    origin_s: float  # the start of the first period, as a Unix time
    first_h: float  # the length of the first period
    shortest_h: float

    def probability(self, period: Period) -> float: ...

    def interval(self, period: Period, place: int) -> Interval:
        """Return the interval of a period whose index in its horizon is `place`."""
        ...

    def with_gaps(self, own: list[Interval], turns_s: list[float]) -> list[Interval]:
        """Add the gaps between an offer's periods, split at the sorted times `turns_s`."""
        ...

    def previous(self, intervals: list[Interval]) -> Sequence[int]:
        """Return the index of the interval before each one, or `NONE`."""
        ...


class Calendar:
    """The timeline of a market. A period without demand is a gap, as no energy clears in it."""

    def __init__(self, periods: Sequence[Period]) -> None:
        first = min(periods, key=lambda period: period.start.timestamp())
        self.origin_s, self.first_h = first.start.timestamp(), first.hours
        self.shortest_h = min(period.hours for period in periods)
        self._with_demand = sorted(
            self.interval(period, NONE) for period in periods if period.demand_mw is not None
        )

    def probability(self, period: Period) -> float:
        return 1.0

    def interval(self, period: Period, place: int) -> Interval:
        start_s, end_s = period.start.timestamp(), period.end.timestamp()
        return Interval(start_s - self.origin_s, end_s - self.origin_s, place)

    def with_gaps(self, own: list[Interval], turns_s: list[float]) -> list[Interval]:
        indices = [bisect_left(self._with_demand, (each.start_s,)) for each in own]
        neighbours = pairwise([NONE, *indices, len(self._with_demand)])
        gaps = (gap for pair in neighbours for gap in self._gaps_between(*pair, turns_s))
        return sorted([*own, *gaps])

    def previous(self, intervals: list[Interval]) -> Sequence[int]:
        return range(NONE, len(intervals) - 1)

    def _gaps_between(self, before: int, after: int, turns_s: list[float]) -> Iterator[Interval]:
        """Cover the time from the end of one of an offer's periods, or the origin, to its next."""
        periods = self._with_demand
        time_s = 0.0 if before == NONE else periods[before].end_s
        if before + 1 < after:
            left_out = Interval(
                periods[before + 1].start_s, periods[after - 1].end_s, may_run=False
            )
            yield from _split_gap(time_s, left_out.start_s, turns_s)
            yield left_out
            time_s = left_out.end_s
        if after < len(periods):
            yield from _split_gap(time_s, periods[after].start_s, turns_s)


def _split_gap(start_s: float, end_s: float, turns_s: list[float]) -> Iterator[Interval]:
    if start_s < end_s:
        inside_s = turns_s[bisect_right(turns_s, start_s) : bisect_left(turns_s, end_s)]
        yield from (Interval(*times_s) for times_s in pairwise([start_s, *inside_s, end_s]))
