"""What each good was bought for: a fall, a rise, or a stated requirement.

A good's price is the sum of its worth to each of those, and its cost is split as its price is.
Where security puts no price on a good, as when a requirement or a lump buys more than the losses
need, the cost is split by the part of the volume that each direction could not do without.
"""

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Collection, Mapping
from fractions import Fraction
from math import ceil
from typing import NamedTuple

from clearing.documents.fields import as_fraction
from clearing.documents.periods import Period
from clearing.documents.products import Direction, Good, GoodKind, Product, product_definition
from clearing.documents.requirements import RequirementIndex
from clearing.documents.result import PeriodPrices, Result, Security
from clearing.documents.terms import Terms
from clearing.physics.contingency import ZERO, Contingency, RampContingency, inertia_per_loss_s

# Prices come from a program that is perturbed by this fraction. So a smaller part of a price, or of
# a volume, is only noise.
_NEGLIGIBLE = 1e-6
# A needed volume is bisected to one part in this many: fewer if each step needs a simulation.
_EXACT_STEPS, _SIMULATED_STEPS = 10**8, 10**4
# Published figures are rounded, so a loss is shrunk by this fraction to stay as secure as it was.
_ROUNDING_MARGIN = Fraction(1, 10**11)

Shares = dict[Direction | None, float]
"""Shares that add up to 1: of the losses in each direction, and under `None` of the operator."""


class AwardedGood(NamedTuple):
    """A good, as an award names it."""

    kind: GoodKind
    product: str | None
    delay_s: float | None
    delivery_time_s: float | None
    zone: str | None
    loss: str | None  # for a loss reduction


class CostAllocation:
    """Splits the cost of the goods of one result."""

    def __init__(self, terms: Terms, result: Result) -> None:
        self._terms, self._requirements = terms, RequirementIndex(terms.requirements)
        self._prices = {row.period: row.before_rounding() for row in result.prices}
        self._security = {row.period: row for row in result.security}
        self._requirement_prices = {
            (row.id, row.period): row.price if row.unrounded_price is None else row.unrounded_price
            for row in result.requirements
        }

    def split(
        self,
        period: Period,
        volumes: Mapping[AwardedGood, float],
        largest_mw: Mapping[Direction, float],
    ) -> dict[AwardedGood, Shares]:
        """Return who bears the cost of each good in a period.

        Args:
            period: The period.
            volumes: The volume that counts of each good that cost something, in MW or MW.s.
            largest_mw: The largest loss in each direction that has one, before reductions.
        """
        if self._terms.rules.security == "report" or not largest_mw:
            return {good: {None: 1.0} for good in volumes}
        prices, security = self._prices[period.id], self._security[period.id]
        portfolios = {each: _Portfolio(self._terms, security, each) for each in largest_mw}
        shares = {}
        # Where not all of the volume is needed, the dearest goods count as the spare ones.
        for good in sorted(volumes, key=lambda each: (-_price_of(each, prices), repr(each))):
            served = {x: mw for x, mw in largest_mw.items() if self._serves(good, period, x)}
            parts = self._price_parts(good, period, largest_mw, served)
            if not (parts.keys() & largest_mw.keys() or _price_of(good, prices) < 0):
                parts = self._needed_parts(good, volumes[good], period, served, portfolios)
            # A good that nothing needs, such as a parent won for its child, goes by losses' sizes.
            parts = parts or dict((served or largest_mw).items())
            shares[good] = {payer: part / sum(parts.values()) for payer, part in parts.items()}
        return shares

    def _serves(self, good: AwardedGood, period: Period, direction: Direction) -> bool:
        if good.kind == "loss_reduction":
            return good.loss in period.losses_met_by(direction)
        if good.product is None:
            return good.kind == "inertia" or direction == "up"
        product = self._terms.products[good.product]
        return isinstance(product, Product) and product.answers(direction)

    def _requirement_weights(self, good: AwardedGood, period: Period) -> list[tuple[str, float]]:
        """Return the id of each requirement that counts a good, with the good's weight in it."""
        if good.kind != "inertia" and good.product is None:
            return []
        found = self._requirements.weights(good.product or "", good.zone or "", period.id)
        return [(requirement.id, weight) for requirement, weight in found]

    def _price_parts(
        self,
        good: AwardedGood,
        period: Period,
        directions: Collection[Direction],
        served: Collection[Direction],
    ) -> Shares:
        """Return the size of each part of a good's price that has the sign of the whole.

        A part with the other sign, as from a requirement's maximum, only makes the price smaller.
        """
        prices = self._prices[period.id]
        price = _price_of(good, prices)
        required = sum(
            weight * self._requirement_prices[id, period.id]
            for id, weight in self._requirement_weights(good, period)
        )
        for_rise = self._worth_to_rise(good, period, price - required, served)
        parts: Shares = {"up": price - required - for_rise, "down": for_rise, None: required}
        sign, noise = -1 if price < 0 else 1, _NEGLIGIBLE * max(map(abs, parts.values()))
        return {
            payer: sign * part
            for payer, part in parts.items()
            if sign * part > noise and (payer is None or payer in directions)
        }

    def _worth_to_rise(
        self, good: AwardedGood, period: Period, to_security: float, served: Collection[Direction]
    ) -> float:
        prices, security = self._prices[period.id], self._security[period.id]
        if prices.rise and good.product:
            return prices.rise.products[good.product]
        if prices.rise and good.kind == "inertia":
            return prices.rise.inertia
        if "down" not in served or not security.rise:
            return 0.0
        if "up" not in served:
            return to_security
        # A result of an earlier release has only what each whole loss was worth.
        fall = abs(prices.loss) * security.loss_mw
        rise = abs(prices.demand_loss or 0.0) * security.rise.loss_mw
        return to_security * rise / (fall + rise) if rise else 0.0

    def _needed_parts(
        self,
        good: AwardedGood,
        volume: float,
        period: Period,
        served: Collection[Direction],
        portfolios: Mapping[Direction, "_Portfolio"],
    ) -> Shares:
        """Split a good by the volume that each direction needs, and a requirement takes the rest.

        Return nothing if it has only one possible payer, or if nobody needs or requires it.
        """
        is_required = bool(self._requirement_weights(good, period))
        if not is_required and len(served) < 2:
            return {}
        needs = {each: portfolios[each].give_up_spare(good, volume) for each in served}
        needed = max(needs.values(), default=0.0)
        parts: Shares = {
            x: needed * need / sum(needs.values()) for x, need in needs.items() if need
        }
        return parts | {None: 1 - needed} if is_required and needed < 1 else parts


def _price_of(good: AwardedGood, prices: PeriodPrices) -> float:
    local = prices.zones.get(good.zone or "", prices)
    if good.kind == "inertia":
        return local.inertia
    if good.kind == "loss_reduction":
        return prices.loss_reduction.get(good.loss or "", 0.0)
    if good.product:
        return local.products[good.product]
    return prices.response_price(good.delay_s or 0.0, good.delivery_time_s or 0.0)


class _Portfolio:
    """The inertia and response that meet a period's worst loss in one direction."""

    def __init__(self, terms: Terms, security: Security, direction: Direction) -> None:
        self._terms, self._security, self._direction = terms, security, direction
        self._given_up: dict[Good, Fraction] = defaultdict(Fraction)

    def give_up_spare(self, good: AwardedGood, volume: float) -> float:
        """Take out what the loss can do without of this volume. Return the share that is left."""
        physical = Good("inertia")
        if good.product:
            physical = self._terms.products[good.product].good(good.product)
        earlier, whole = self._given_up[physical], as_fraction(volume)
        steps = _EXACT_STEPS if isinstance(self._build(), RampContingency) else _SIMULATED_STEPS

        def is_secure_with(kept: int) -> bool:
            self._given_up[physical] = earlier + whole * (1 - Fraction(kept, steps))
            # The base class judges only the first swing, which is what sets the least volume.
            return Contingency.is_secure(self._build())

        # Most goods are spare or needed as a whole, which takes no search.
        if is_secure_with(0):
            kept = 0
        elif not is_secure_with(steps - ceil(steps * _NEGLIGIBLE)):
            kept = steps
        else:
            kept = bisect_left(range(steps), True, key=is_secure_with)
        self._given_up[physical] = earlier + whole * (1 - Fraction(kept, steps))
        return kept / steps

    def _build(self) -> Contingency:
        row, grid, is_fall = self._security, self._terms.grid, self._direction == "up"
        side = row if is_fall else row.rise
        assert side
        secured_mw = side.loss_mw - side.shortfall_mw
        # The row's RoCoF figures may be those of another, smaller trip.
        rocof_mws = max(side.rocof_inertia_mws, secured_mw * inertia_per_loss_s(grid))
        inertias_mws = (
            max(ZERO, as_fraction(mws) - self._given_up[Good("inertia")])
            for mws in (rocof_mws, side.inertia_mws)
        )
        for_rocof_mws, for_nadir_mws = inertias_mws
        loss_mw = as_fraction(secured_mw) * (1 - _ROUNDING_MARGIN)
        basis = grid, self._direction, loss_mw, for_rocof_mws, for_nadir_mws

        response = []
        for each in row.response if is_fall else row.rise_response:
            times = each.delay_s, each.delivery_time_s
            good = Good("response", times, product=each.product or "")
            if (mw := as_fraction(each.mw) - self._given_up[good]) > 0:
                response.append((product_definition(good, self._terms.products), mw))
        if row.damping_mw_per_hz or not all(product.is_ramp for product, _ in response):
            # It loads numba, which takes half a second that ramps alone never need.
            from clearing.physics.simulated_contingency import SimulatedContingency

            return SimulatedContingency(*basis, response, row.damping_mw_per_hz)
        return RampContingency.of_products(basis, response)
