"""Cuts for the limits that must be simulated, as controllers or damping take part.

A cut of the first swing is a tangent of the largest loss that keeps the nadir limit:
`P <= slopes . (R, H, D)`. Once that holds, the whole event is run for each loss, and has cuts of
its own where it fails. `physics/first_swing.py` and `physics/whole_event.py` find the slopes.

None of these limits is convex, so a cut may also remove secure portfolios. The search protects its
best secure solution, and a cut is then shifted or rotated until it spares that one.

Everything here is in the program's units, as the swing is the same at any scale.
"""

from collections.abc import Hashable, Iterable
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import sparse

from clearing.constraints.frequency.contingencies import (
    Contingencies,
    LimitVariables,
    ResponseColumns,
)
from clearing.documents.products import Good, Product, droop_corners, product_definition
from clearing.model.arrays import NONE, Floats, Indices, Mask
from clearing.model.cuts import Cuts
from clearing.physics.first_swing import FirstSwing, Slopes
from clearing.physics.integrator import Controllers, Portfolio
from clearing.physics.simulated_contingency import MARGIN
from clearing.physics.whole_event import Excursions, events_to_secure

# A cut is added only if the loss is too large by this fraction, a small part of the margin.
_VIOLATED = MARGIN / 50
# A cut is withheld from the integer solver if it removes a secure portfolio by this fraction.
_MISLEADING = 1e-3
# These multiples of the loss are tried in turn, to find one that breaks a secure portfolio.
_LARGER_LOSSES = (1.01, 1.5, 4.0)
# This stands in for no inertia, so that the step stays above 0.
_MIN_INERTIA = 1e-6
# A cut of the whole event asks for this fraction more than it must, and for as much again after
# every few rounds. So a solve ends, however ragged the limit is.
_GAP, _ROUNDS_PER_GAP = 0.003, 8
# A cut is shifted, rather than rotated, if it then keeps this part of its depth.
_MIN_DEPTH = 0.1
# Points that agree to these decimals differ only by the solver's noise.
_SAME_POINT_DECIMALS = 8
# A droop with no delay still acts about this late.
_MIN_LATENESS_S = 0.01

# A contingency's columns are P, H, D, each R, each true loss, and for a trip, a constant.
_P, _H, _D, _FIRST_RESPONSE = range(4)


class _Cut(NamedTuple):
    contingency: int
    point: Floats  # where it touches the limit, in the contingency's columns
    row: Floats  # `row @ point <= 0`, over the same columns
    slopes: Slopes
    is_first_swing: bool


class SimulatedCuts:
    """The `LocalCutGenerator` of simulated periods. `Cuts.point` numbers the cuts that it found."""

    def __init__(
        self, contingencies: Contingencies, variables: LimitVariables, responses: ResponseColumns
    ) -> None:
        self._contingencies, self._responses = contingencies, responses
        self._secured, self._inertia = variables.secured.index(), variables.inertia.index()
        self._damping, self._loss = variables.damping.index(), variables.true_loss.column
        self._of_loss = contingencies.of_loss[variables.true_loss.entry]
        constant = variables.trip_constant
        self._constant = np.full(len(contingencies), NONE)
        self._constant[contingencies.of_loss[constant.entry]] = constant.column
        self._limit_hz = contingencies.limit_hz * (1 - MARGIN)
        terms, direction = contingencies.horizon.terms, contingencies.direction
        self._allowed = Excursions.allowed(terms.grid, direction, MARGIN)
        self._simulated: Indices = np.flatnonzero(contingencies.is_simulated[contingencies.period])
        self.follows_events = True
        products = {
            name: product
            for name, product in sorted(terms.timed_products.items())
            if product.follows_frequency or (product.answers(direction) and not product.is_ramp)
        }
        self._controllers = laws = Controllers(list(products.values()), direction)
        # A relay that trips past the limit cannot hold it, and would only hide how far off it is.
        laws.trigger_hz[(laws.trigger_hz >= self._limit_hz) & (laws.side > 0)] = np.inf
        self._controller_of_product = {name: at for at, name in enumerate(products)}
        of_goods = [self._controller_of_product.get(good.product, NONE) for good in responses.goods]
        self._controller: Indices = np.array(of_goods, dtype=np.intp)
        """The controller of each response column, or `NONE` for a ramp."""
        is_opposite = np.array([not each.answers(direction) for each in products.values()], bool)
        self._is_opposite: Mask = np.append(is_opposite, False)[self._controller]
        """Whether each response column answers only the other direction."""
        self._responses_in = cache(lambda each: responses.against(np.array([each]))[1])
        self._columns = cache(self._find_columns)
        self._found: list[_Cut] = []
        self._known_secure: set[Hashable] = set()
        # These hold with any amounts of the other direction's products, which change every round.
        self._held_first_swings: set[Hashable] = set()
        self._held_events: set[Hashable] = set()
        self._protected: Floats | None = None

    def separate(self, x: Floats, tolerance: float, held: Cuts, rounds: int) -> Cuts | None:
        first, gap = len(self._found), _GAP * (1 + rounds // _ROUNDS_PER_GAP)
        for contingency in self._simulated.tolist():
            point = self._point(x, contingency)
            key = _key(contingency, point)
            if point[_P] < _VIOLATED or key in self._known_secure:
                continue
            cut = self._cut_first_swing(contingency, point)
            if cut := cut or self._cut_whole_event(contingency, point, gap):
                self._found.append(self._spare_protected(cut, point))
            else:
                self._known_secure.add(key)
        new = range(first, len(self._found))
        return self._as_rows(new, len(x)) if new else None

    def initial_cuts(self, x: Floats) -> Cuts:
        """Return every cut so far, except those that remove a portfolio known to be secure."""
        valid = []
        for contingency in self._simulated.tolist():
            own = {at: cut for at, cut in enumerate(self._found) if cut.contingency == contingency}
            best = [self._point(x if self._protected is None else self._protected, contingency)]
            others = [cut.point for cut in own.values() if cut.is_first_swing]
            for at, cut in own.items():
                points = np.array(best + others if cut.is_first_swing else best)
                if (points @ cut.row <= _MISLEADING * points[:, _P]).all():
                    valid.append(at)
        return self._as_rows(valid, len(x))

    def cuts_against(self, x: Floats) -> Cuts:
        none = Cuts.empty(len(x))
        return self.separate(x, 0.0, none, 1) or none

    def tangents(self, x: Floats) -> Cuts:
        """Return the cuts at which each portfolio would fail if its loss were larger."""
        first = len(self._found)
        for contingency in self._simulated.tolist():
            for factor in _LARGER_LOSSES:
                point = self._point(x, contingency)
                point[_P] *= factor
                if point[_P] >= _VIOLATED and (cut := self._cut_first_swing(contingency, point)):
                    self._found.append(cut)
                    break
        return self._as_rows(range(first, len(self._found)), len(x))

    def protect(self, x: Floats | None) -> None:
        self._protected = x

    def step_scale(self, x: Floats) -> Floats:
        contingencies, scale = self._contingencies, np.full(len(x), np.inf)
        row, own = self._responses.against(self._simulated)
        loss = np.maximum(contingencies.largest_loss_mw() / contingencies.horizon.unit_mw, 1)
        scale[self._responses.column[own]] = loss[contingencies.period[self._simulated[row]]]
        scale[self._loss] = loss[contingencies.period[self._of_loss]]
        inertia = self._inertia[self._simulated]
        scale[inertia] = np.maximum(x[inertia], 1)
        return scale

    def is_far(self, cuts: Cuts, x: Floats, move: float) -> Mask:
        scale, is_far = move * self.step_scale(x), np.zeros(len(cuts), dtype=bool)
        is_own = np.isin(cuts.limit_column, self._secured[self._simulated])
        for at in np.flatnonzero(is_own).tolist():
            cut = self._found[int(cuts.point[at])]
            columns = self._columns(cut.contingency)
            is_far[at] = (abs(cut.point - x[columns]) > scale[columns]).any()
        return is_far

    def cautious_costs(self, width: int) -> list[Floats]:
        """Price droops by their risk of hunting. Relays are first dearer, and then cheaper."""
        products = self._controllers.products
        is_own = (self._controller != NONE) & ~self._responses.is_lost
        if not len(self._loss) or not is_own.any():
            return []
        risk = np.array(list(map(_hunting_risk, products)))
        is_droop = risk > 0
        risk = risk / (risk.max() or 1)
        may_swing = np.array([each.follows_frequency or each.stops for each in products])
        costs = []
        for of_relays in (2.0, risk[is_droop].min(initial=1) / 2)[: 1 + int(is_droop.any())]:
            cost = np.zeros(width)
            of_products = np.where(is_droop, risk, of_relays * may_swing)
            cost[self._responses.column[is_own]] = of_products[self._controller[is_own]]
            costs.append(cost)
        return costs if (may_swing & ~is_droop).any() else costs[:1]

    def has_heuristic_cuts(self) -> bool:
        return not all(cut.is_first_swing for cut in self._found)

    def slopes_of(self, number: float) -> Slopes:
        """Return the slopes of the cut that has this number as its `Cuts.point`."""
        return self._found[int(number)].slopes

    def slopes_at(self, x: Floats, contingency: int) -> Slopes:
        """Simulate a contingency that has a closed form, to price controllers nobody offers."""
        point = self._point(x, contingency)
        loss = max(point[_P], _VIOLATED)
        return FirstSwing(self._portfolio(contingency, point), self._limit_hz, loss).slopes(loss)

    def slope(self, slopes: Slopes, good: Good) -> float:
        product = product_definition(good, self._contingencies.horizon.terms.products)
        if product.is_ramp:
            slope = slopes.ramp_slopes(*np.array([product.times]).T)[0]
        else:
            slope = slopes.controller_slope(self._controller_of_product[good.product])
        return float(product.counted_share * slope)

    def _cut_first_swing(self, contingency: int, point: Floats) -> _Cut | None:
        """Return a cut that removes this point, unless its first swing keeps the limit."""
        swing = FirstSwing(self._portfolio(contingency, point), self._limit_hz, point[_P])
        key = self._one_sided_key(contingency, point), swing.timing
        if key in self._held_first_swings:
            return None
        touched = point.copy()
        touched[_P], slopes = swing.largest_loss(point[_P] * (1 - _VIOLATED))
        if slopes is None:
            if not self._contingencies.horizon.terms.grid.start_deviation_hz:
                self._held_first_swings.add(key)  # From nominal, it never leaves the loss's side.
            return None
        row = self._row(contingency, slopes)
        # Adjust inertia's slope so that the cut touches the point, despite the integrator's error.
        row[_H] -= row @ touched / touched[_H]
        return _Cut(contingency, touched, row, slopes, is_first_swing=True)

    def _cut_whole_event(self, contingency: int, point: Floats, gap: float) -> _Cut | None:
        """Return a cut for the first event that fails. Each loss counts as far as it is secured."""
        first_loss = _FIRST_RESPONSE + len(self._responses_in(contingency))
        true_losses = self._true_losses(contingency, point)
        losses = np.minimum(true_losses, point[_P]).tolist()
        if not self.follows_events or not losses:
            return None
        if (key := self._one_sided_key(contingency, point)) in self._held_events:
            return None
        offered = self._controller[self._responses_in(contingency)]
        is_offered = (
            np.bincount(offered[offered != NONE], minlength=len(self._controllers.products)) > 0
        )
        tried = sorted((loss for loss in losses if loss >= _VIOLATED), reverse=True)
        held = []
        for event in events_to_secure(self._portfolio(contingency, point), tried, self._allowed):
            if (slopes := event.find_cut(is_offered, gap)) is None:
                held.append(event)
                continue
            slopes = _deepen(slopes, event.portfolio.controller_mw, gap - _GAP)
            # A shortfall must ease a cut against too little response, so that is on the loss
            # secured. One against too much is on the true loss, which the solver cannot raise.
            is_true = slopes.loss < 0 and event.loss_mw in true_losses
            on_secured = 0.0 if is_true else slopes.loss * event.loss_mw / tried[0]
            row = self._row(contingency, replace(slopes, loss=on_secured))
            # No unit is run harder just to make its trip larger, so a trip's size is a constant.
            at = -1 if self._has_constant(contingency) else first_loss + losses.index(event.loss_mw)
            row[at] = is_true and slopes.loss * event.loss_mw / point[at]
            return _Cut(contingency, point, row, replace(slopes, loss=on_secured), False)
        if held and all(event.stays_on_loss_side for event in held):
            self._held_events.add(key)
        return None

    def _spare_protected(self, cut: _Cut, point: Floats) -> _Cut:
        """Weaken a cut if need be, so that it removes `point` but not the protected solution."""
        if self._protected is None:
            return cut
        contingency, row = cut.contingency, cut.row
        protected, point = self._point(self._protected, contingency), point.copy()
        if self._true_losses(contingency, protected).size:  # P may be more than it must be.
            for each in (protected,) if cut.is_first_swing else (protected, point):
                each[_P] = min(each[_P], self._true_losses(contingency, each).max())
        excess, depth = float(row @ protected), float(row @ point)
        is_spared = excess <= _MISLEADING * protected[_P] * cut.is_first_swing
        if is_spared or min(protected[_P], depth) < _VIOLATED:
            return cut

        # Prices are by product, and by time for ramps, so the change is in those terms.
        to_totals = self._to_totals(contingency, point[_P] / point[_H])
        protected_totals, point_totals = to_totals @ protected, to_totals @ point
        if depth - excess * point[_H] / protected[_H] >= _MIN_DEPTH * depth:
            # Shift the cut, by giving inertia a larger slope.
            change: Floats | None = np.eye(len(point_totals))[_H] * excess / protected_totals[_H]
        else:
            # Rotate it about `point`. Buying nothing must stay feasible, so the given inertia and
            # damping must do no harm.
            is_response = np.arange(len(protected_totals)) >= _FIRST_RESPONSE
            nothing = np.where(np.isin(np.arange(len(point)), [_H, _D]), point, 0.0)
            rotations = (
                _rotation(protected_totals * part, point_totals * part, excess)
                for part in (1, is_response)
            )
            sound = (x for x in rotations if x is not None and (row - x @ to_totals) @ nothing <= 0)
            change = next(sound, None)
        if change is None:
            return cut
        of_controllers = change[_FIRST_RESPONSE + 1 :]
        slopes = replace(
            cut.slopes,
            any_ramp=cut.slopes.any_ramp + change[_FIRST_RESPONSE],
            controllers=cut.slopes.controllers + of_controllers,
        )
        return cut._replace(row=row - change @ to_totals, slopes=slopes)

    def _to_totals(self, contingency: int, per_inertia: float) -> Floats:
        """Return the matrix from columns to totals in MW: 0, H, D, all ramps, each controller."""
        own = self._responses_in(contingency)
        totals = _FIRST_RESPONSE + 1 + len(self._controller_of_product)
        matrix = np.zeros((totals, len(self._columns(contingency))))
        matrix[[_H, _D], [_H, _D]] = per_inertia, self._limit_hz
        total = _FIRST_RESPONSE + np.where(self._controller == NONE, 0, 1 + self._controller)[own]
        matrix[total, _FIRST_RESPONSE + np.arange(len(own))] = self._responses.counted[own]
        return matrix

    def _true_losses(self, contingency: int, point: Floats) -> Floats:
        first = _FIRST_RESPONSE + len(self._responses_in(contingency))
        return point[first : -1 if self._has_constant(contingency) else None]

    def _row(self, contingency: int, slopes: Slopes) -> Floats:
        """Turn slopes into a row over the contingency's columns."""
        responses, own = self._responses, self._responses_in(contingency)
        of_products = np.append(slopes.controllers, 0.0)[self._controller[own]]
        is_ramp = self._controller[own] == NONE
        if len(ramps := own[is_ramp]):
            of_ramps = slopes.ramp_slopes(responses.delay_s[ramps], responses.ramp_s[ramps])
            of_products[is_ramp] = of_ramps
        row = np.zeros(len(self._columns(contingency)))
        row[:_FIRST_RESPONSE] = slopes.loss, -slopes.inertia, -slopes.damping
        row[_FIRST_RESPONSE:][: len(own)] = -responses.counted[own] * of_products
        return row

    def _find_columns(self, contingency: int) -> Indices:
        own = [self._secured[contingency], self._inertia[contingency], self._damping[contingency]]
        responses = self._responses.column[self._responses_in(contingency)]
        losses, constant = self._loss[self._of_loss == contingency], self._constant[[contingency]]
        return np.concatenate([own, responses, losses, constant[constant != NONE]])

    def _has_constant(self, contingency: int) -> bool:
        """Return whether it is a trip whose whole event counts."""
        return bool(self._constant[contingency] != NONE)

    def _point(self, x: Floats, contingency: int) -> Floats:
        point = np.maximum(x[self._columns(contingency)], 0)
        point[_H] = max(point[_H], _MIN_INERTIA)
        return point

    def _one_sided_key(self, contingency: int, point: Floats) -> Hashable:
        """Identify a point by all but the products that answer only the other direction."""
        own, one_sided = self._responses_in(contingency), point.copy()
        one_sided[_FIRST_RESPONSE:][: len(own)] *= ~self._is_opposite[own]
        return _key(contingency, one_sided)

    def _portfolio(self, contingency: int, point: Floats) -> Portfolio:
        responses, own = self._responses, self._responses_in(contingency)
        counted = responses.counted[own] * point[_FIRST_RESPONSE:][: len(own)]
        controller, grid = self._controller[own], self._contingencies.horizon.terms.grid
        is_ramp = controller == NONE
        ramps = np.array([counted, responses.delay_s[own], responses.ramp_s[own]]).T
        count = len(self._controller_of_product)
        controller_mw = np.bincount(controller[~is_ramp], counted[~is_ramp], count)
        return Portfolio(
            nominal_hz=grid.nominal_frequency_hz,
            start_hz=grid.start_deviation_hz,
            inertia_mws=point[_H],
            damping_mw_per_hz=point[_D],
            controllers=self._controllers,
            controller_mw=np.maximum(controller_mw, 0.0),
            ramps=ramps[is_ramp & (counted != 0)],
        )

    def _as_rows(self, numbers: Iterable[int], width: int) -> Cuts:
        at = np.array(list(numbers), dtype=np.intp)
        cuts = [self._found[number] for number in at.tolist()]
        if not cuts:
            return Cuts.empty(width)
        starts = np.cumsum([0, *(len(cut.row) for cut in cuts)])
        columns = np.concatenate([self._columns(cut.contingency) for cut in cuts])
        values = np.concatenate([cut.row for cut in cuts])
        matrix = sparse.csr_array((values, columns, starts), (len(at), width))
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        return Cuts(matrix, self._secured[[cut.contingency for cut in cuts]], at.astype(float))


def _key(contingency: int, point: Floats) -> Hashable:
    return contingency, point.round(_SAME_POINT_DECIMALS).tobytes()


def _rotation(protected: Floats, point: Floats, excess: float) -> Floats | None:
    """Return the least change of slopes that is worth `excess` at `protected`, and 0 at `point`."""
    away = protected - point * (protected @ point) / (point @ point or 1)
    worth = away @ protected
    return away * excess / worth if worth > _VIOLATED**2 * (protected @ protected) else None


def _deepen(slopes: Slopes, controller_mw: Floats, part: float) -> Slopes:
    """Make a cut remove a further part of each harmful controller, as steep cuts remove little."""
    harm = np.where(controller_mw > 0, slopes.controllers, 0.0).clip(max=0)
    return replace(slopes, controllers=slopes.controllers + part * harm)


def _hunting_risk(product: Product) -> float:
    """Return a droop's gain times its lateness, for each side that it acts on, or else 0."""
    points = droop_corners(product.deadband_hz, product.curve or ())[1:]
    gain_per_hz = max((point.share / point.deviation_hz for point in points), default=0.0)
    lateness_s = product.delay_s + product.delivery_time_s / 2 + product.lag_s
    return gain_per_hz * max(lateness_s, _MIN_LATENESS_S) * (1 + (product.direction == "both"))
