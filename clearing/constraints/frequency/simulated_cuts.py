"""Cuts for the limits that must be simulated, as controllers or damping take part."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import sparse

from clearing.constraints.frequency.contingencies import Contingencies, ResponseColumns
from clearing.documents.products import Good, Product, droop_corners, product_definition
from clearing.model.arrays import NONE, Floats, Indices, Mask
from clearing.model.cuts import Cuts
from clearing.model.expressions import Variables
from clearing.physics.first_swing import FirstSwing, Slopes
from clearing.physics.integrator import Controllers, Portfolio
from clearing.physics.simulated_contingency import MARGIN
from clearing.physics.whole_event import Excursions, events_to_secure

# MERGED: The limits that must be simulated, as rows that are added where a portfolio breaks them.
# MERGED:
# MERGED: The first swing's row is a tangent of the largest loss that is held: `P <= slopes . (R, H, D)`.
# MERGED: Once that holds, the whole event is tried for each loss, and has rows of its own where it fails.
# MERGED:
# MERGED: None of these limits is convex, so a row may also cut off portfolios that are secure. It is then
# MERGED: turned until it spares the best one that is known, so that no row ever takes an answer away.

# A row is added only if the loss is over what is held by this fraction, a small part of the margin.
_BROKEN = MARGIN / 50
# A row is kept from the integer solver if it cuts off a secure portfolio by this fraction.
_MISLEADING = 1e-3
# The losses that are tried in turn, to find one that a secure portfolio does not hold.
_LARGER_LOSSES = (1.01, 1.5, 4.0)
# Stands in for no inertia, in the program's units, so that the step stays above 0.
_LEAST_INERTIA = 1e-6
# A row of the whole event asks for this fraction more than it must, and for as much again after
# every few rounds. So a solve ends, however ragged the limit is.
_GAP, _ROUNDS_PER_GAP = 0.003, 8
# A row is moved, and not turned, if it then keeps this part of its depth.
_LEAST_DEPTH = 0.1
# A droop with no delay still acts about this late.
_LEAST_LATENESS_S = 0.01

# The places of the loss secured, the inertia and the damping in a fault's columns.
_P, _H, _D, _FIRST_RESPONSE = range(4)


class ContingencyColumns(NamedTuple):
    # For each fault:
    secured: Variables
    inertia: Variables
    damping: Variables
    # For each named loss and trip:
    loss_fault: Indices
    loss: Variables  # its true size, where the whole event counts
    constant: Variables  # for a trip there, which gives its rows a constant term


class _Touch(NamedTuple):
    """Where a row touches the limit."""

    fault: int
    point: Floats  # over the fault's columns: `P`, `H`, `D`, each `R`, each loss, a constant
    row: Floats
    slopes: Slopes
    is_first_swing: bool


class SimulatedCuts:
    """All in the program's units: the swing is the same at any scale."""

    def __init__(
        self, faults: Contingencies, columns: ContingencyColumns, responses: ResponseColumns
    ) -> None:
        self._faults, self._responses = faults, responses
        self._secured, self._inertia, self._damping = (each.index() for each in columns[:3])
        self._loss, self._loss_fault = columns.loss.column, columns.loss_fault[columns.loss.entry]
        self._constant = np.full(len(faults), NONE)
        self._constant[columns.loss_fault[columns.constant.entry]] = columns.constant.column
        self._limit_hz = faults.limit_hz * (1 - MARGIN)
        self._allowed = Excursions.allowed(faults.horizon.terms.grid, faults.direction, MARGIN)
        self.simulated: Indices = np.flatnonzero(faults.is_simulated[faults.period])
        self.follows_events = True
        products = {
            name: product
            for name, product in sorted(faults.horizon.terms.timed_products.items())
            if product.follows_frequency
            or (product.answers(faults.direction) and not product.is_ramp)
        }
        self._controllers = laws = Controllers(list(products.values()), faults.direction)
        # A relay that trips past the limit cannot hold it, and would only hide how far off it is.
        laws.trigger_hz[(laws.trigger_hz >= self._limit_hz) & (laws.side > 0)] = np.inf
        self._place_of = {name: place for place, name in enumerate(products)}
        self._controller: Indices = np.array(
            [self._place_of.get(good.product, NONE) for good in responses.goods], dtype=np.intp
        )
        self._places: Callable[[int], Indices] = cache(
            lambda fault: responses.against(np.array([fault]))[1]
        )
        self._columns: Callable[[int], Indices] = cache(self._columns_of)
        self._touches: list[_Touch] = []
        self._held: set[tuple[int, bytes]] = set()
        self._kept: Floats | None = None

    def separate(self, x: Floats, tolerance: float, held: Cuts, rounds: int) -> Cuts | None:
        first, gap = len(self._touches), _GAP * (1 + rounds // _ROUNDS_PER_GAP)
        for fault in self.simulated.tolist():
            point = self._point(x, fault)
            if point[_P] < _BROKEN or (key := (fault, point.tobytes())) in self._held:
                continue
            if touch := self._first_swing(fault, point) or self._whole_event(fault, point, gap):
                self._touches.append(self._sparing_kept(touch, point))
            else:
                self._held.add(key)
        new = range(first, len(self._touches))
        return self._cuts(new, len(x)) if new else None

    def initial_cuts(self, x: Floats) -> Cuts:
        """All its rows so far, but those that a secure portfolio has shown to be wrong."""
        kept = []
        for fault in self.simulated.tolist():
            own = {at: touch for at, touch in enumerate(self._touches) if touch.fault == fault}
            best = [self._point(x if self._kept is None else self._kept, fault)]
            others = [touch.point for touch in own.values() if touch.is_first_swing]
            for at, touch in own.items():
                points = np.array(best + others if touch.is_first_swing else best)
                if (points @ touch.row <= _MISLEADING * points[:, _P]).all():
                    kept.append(at)
        return self._cuts(kept, len(x))

    def cuts_against(self, x: Floats) -> Cuts:
        none = Cuts.empty(len(x))
        return self.separate(x, 0.0, none, 1) or none

    def tangents(self, x: Floats) -> Cuts:
        """Where each portfolio would no longer hold a larger loss."""
        first = len(self._touches)
        for fault in self.simulated.tolist():
            for factor in _LARGER_LOSSES:
                point = self._point(x, fault)
                point[_P] *= factor
                if point[_P] >= _BROKEN and (touch := self._first_swing(fault, point)):
                    self._touches.append(touch)
                    break
        return self._cuts(range(first, len(self._touches)), len(x))

    def protect(self, x: Floats | None) -> None:
        self._kept = x

    def step_scale(self, x: Floats) -> Floats:
        reach = np.full(len(x), np.inf)
        row, place = self._responses.against(self.simulated)
        loss = np.maximum(self._faults.largest_loss_mw() / self._faults.horizon.unit_mw, 1)
        reach[self._responses.column[place]] = loss[self._faults.period[self.simulated[row]]]
        reach[self._loss] = loss[self._faults.period[self._loss_fault]]
        inertia = self._inertia[self.simulated]
        reach[inertia] = np.maximum(x[inertia], 1)
        return reach

    def is_far(self, cuts: Cuts, x: Floats, move: float) -> Mask:
        reach, is_far = move * self.step_scale(x), np.zeros(len(cuts), dtype=bool)
        for at in np.flatnonzero(
            np.isin(cuts.limit_column, self._secured[self.simulated])
        ).tolist():
            touch = self._touches[int(cuts.point[at])]
            columns = self._columns(touch.fault)
            is_far[at] = (abs(touch.point - x[columns]) > reach[columns]).any()
        return is_far

    def cautious_costs(self, width: int) -> list[Floats]:
        """Droops cost by their gain times their lateness. Relays cost more, and then less."""
        products = self._controllers.products
        is_own = (self._controller != NONE) & ~self._responses.is_lost
        if not len(self._loss) or not is_own.any():
            return []
        unrest = np.array(list(map(_unrest, products)))
        is_droop = unrest > 0
        unrest = unrest / (unrest.max() or 1)
        may_swing = np.array([each.follows_frequency or each.stops for each in products])
        costs = []
        for of_relays in (2.0, unrest[is_droop].min(initial=1) / 2)[: 1 + int(is_droop.any())]:
            cost = np.zeros(width)
            of_products = np.where(is_droop, unrest, of_relays * may_swing)
            cost[self._responses.column[is_own]] = of_products[self._controller[is_own]]
            costs.append(cost)
        return costs if (may_swing & ~is_droop).any() else costs[:1]

    def has_heuristic_cuts(self) -> bool:
        return not all(touch.is_first_swing for touch in self._touches)

    def slopes(self, number: float) -> Slopes:
        """Of the row that has this number as its `at`."""
        return self._touches[int(number)].slopes

    def slopes_at(self, x: Floats, fault: int) -> Slopes:
        """For a fault that has a closed form, to price the controllers that nobody offers."""
        point = self._point(x, fault)
        loss = max(point[_P], _BROKEN)
        return FirstSwing(self._portfolio(fault, point), self._limit_hz, loss).slopes(loss)

    def slope(self, slopes: Slopes, good: Good) -> float:
        product = product_definition(good, self._faults.horizon.terms.products)
        if product.is_ramp:
            slope = slopes.ramp_slopes(*np.array([product.times]).T)[0]
        else:
            slope = slopes.controller_slope(self._place_of[good.product])
        return float(product.counted_share * slope)

    def _first_swing(self, fault: int, point: Floats) -> _Touch | None:
        """A row that cuts the portfolio off, unless it holds the loss."""
        swing, touched = (
            FirstSwing(self._portfolio(fault, point), self._limit_hz, point[_P]),
            point.copy(),
        )
        touched[_P], slopes = swing.largest_loss(point[_P] * (1 - _BROKEN))
        if slopes is None:
            return None
        row = self._row(fault, slopes)
        # The slope of inertia makes the row touch the point, whatever the integrator's error.
        row[_H] -= row @ touched / touched[_H]
        return _Touch(fault, touched, row, slopes, is_first_swing=True)

    def _whole_event(self, fault: int, point: Floats, gap: float) -> _Touch | None:
        """The same for the first event that fails. Of each loss, only what is secured counts."""
        first_loss = _FIRST_RESPONSE + len(self._places(fault))
        true_losses = self._true_losses(fault, point)
        losses = np.minimum(true_losses, point[_P]).tolist()
        if not self.follows_events or not losses:
            return None
        is_offered = np.isin(np.arange(len(self._place_of)), self._controller[self._places(fault)])
        tried = sorted((loss for loss in losses if loss >= _BROKEN), reverse=True)
        for event in events_to_secure(self._portfolio(fault, point), tried, self._allowed):
            if (slopes := event.find_cut(is_offered, gap)) is None:
                continue
            slopes = _deepened(slopes, event.portfolio.controller_mw, gap - _GAP)
            # A shortfall must ease a row against too little response, so that is on the loss
            # secured. One against too much is on the true loss, which the solver cannot raise.
            is_true = slopes.loss < 0 and event.loss_mw in true_losses
            on_secured = 0.0 if is_true else slopes.loss * event.loss_mw / tried[0]
            row = self._row(fault, replace(slopes, loss=on_secured))
            # No unit is run harder just to make its trip larger, so a trip's size is a constant.
            at = -1 if self._is_trip(fault) else first_loss + losses.index(event.loss_mw)
            row[at] = is_true and slopes.loss * event.loss_mw / point[at]
            return _Touch(fault, point, row, replace(slopes, loss=on_secured), False)
        return None

    def _sparing_kept(self, touch: _Touch, point: Floats) -> _Touch:
        """The row, changed if it must be so that it cuts off `point` but not what is kept."""
        if self._kept is None:
            return touch
        fault, row = touch.fault, touch.row
        kept, point = self._point(self._kept, fault), point.copy()
        if len(self._true_losses(fault, kept)):  # The solver may secure more than it must.
            for each in (kept,) if touch.is_first_swing else (kept, point):
                each[_P] = min(each[_P], self._true_losses(fault, each).max())
        over, depth = float(row @ kept), float(row @ point)
        if over <= _MISLEADING * kept[_P] * touch.is_first_swing or min(kept[_P], depth) < _BROKEN:
            return touch

        # Prices are by product, and by time for ramps, so the change is in those terms.
        to_totals = self._to_totals(fault, point[_P] / point[_H])
        of_kept, of_point = to_totals @ kept, to_totals @ point
        if depth - over * point[_H] / kept[_H] >= _LEAST_DEPTH * depth:
            eased: Floats | None = np.eye(len(of_kept))[_H] * over / of_kept[_H]
        else:
            # Buying nothing must stay possible, so given inertia and damping must do no harm.
            is_response = np.arange(len(of_kept)) >= _FIRST_RESPONSE
            nothing = np.where(np.isin(np.arange(len(point)), [_H, _D]), point, 0.0)
            turns = (_turn(of_kept * part, of_point * part, over) for part in (1, is_response))
            sound = (x for x in turns if x is not None and (row - x @ to_totals) @ nothing <= 0)
            eased = next(sound, None)
        if eased is None:
            return touch
        of_controllers = eased[_FIRST_RESPONSE + 1 :]
        slopes = replace(
            touch.slopes,
            any_ramp=touch.slopes.any_ramp + eased[_FIRST_RESPONSE],
            controllers=touch.slopes.controllers + of_controllers,
        )
        return touch._replace(row=row - eased @ to_totals, slopes=slopes)

    def _to_totals(self, fault: int, per_inertia: float) -> Floats:
        """From a fault's columns to 0 for `P`, then `H`, `D`, all ramps, and each controller."""
        place = self._places(fault)
        matrix = np.zeros((_FIRST_RESPONSE + 1 + len(self._place_of), len(self._columns(fault))))
        matrix[[_H, _D], [_H, _D]] = per_inertia, self._limit_hz
        total = _FIRST_RESPONSE + np.where(self._controller == NONE, 0, 1 + self._controller)[place]
        matrix[total, _FIRST_RESPONSE + np.arange(len(place))] = self._responses.counted[place]
        return matrix

    def _true_losses(self, fault: int, point: Floats) -> Floats:
        first = _FIRST_RESPONSE + len(self._places(fault))
        return point[first : -1 if self._is_trip(fault) else None]

    def _row(self, fault: int, slopes: Slopes) -> Floats:
        """Over the fault's columns. It must be at most 0."""
        responses, place = self._responses, self._places(fault)
        of_ramps = slopes.ramp_slopes(responses.delay_s[place], responses.ramp_s[place])
        of_controllers = np.append(slopes.controllers, 0.0)[self._controller[place]]
        of_products = np.where(self._controller[place] == NONE, of_ramps, of_controllers)
        row = -np.array(
            [-slopes.loss, slopes.inertia, slopes.damping, *responses.counted[place] * of_products]
        )
        return np.pad(row, (0, len(self._columns(fault)) - len(row)))

    def _columns_of(self, fault: int) -> Indices:
        own = [self._secured[fault], self._inertia[fault], self._damping[fault]]
        responses = self._responses.column[self._places(fault)]
        losses, constant = self._loss[self._loss_fault == fault], self._constant[fault : fault + 1]
        return np.concatenate([own, responses, losses, constant[constant != NONE]])

    def _is_trip(self, fault: int) -> bool:
        """And has rows for its whole event."""
        return bool(self._constant[fault] != NONE)

    def _point(self, x: Floats, fault: int) -> Floats:
        point = np.maximum(x[self._columns(fault)], 0)
        point[_H] = max(point[_H], _LEAST_INERTIA)
        return point

    def _portfolio(self, fault: int, point: Floats) -> Portfolio:
        responses, place = self._responses, self._places(fault)
        counted = responses.counted[place] * point[_FIRST_RESPONSE:][: len(place)]
        controller, grid = self._controller[place], self._faults.horizon.terms.grid
        is_ramp = controller == NONE
        ramps = np.column_stack([counted, responses.delay_s[place], responses.ramp_s[place]])
        controller_mw = np.bincount(controller[~is_ramp], counted[~is_ramp], len(self._place_of))
        return Portfolio(
            nominal_hz=grid.nominal_frequency_hz,
            start_hz=grid.start_deviation_hz,
            inertia_mws=point[_H],
            damping_mw_per_hz=point[_D],
            controllers=self._controllers,
            controller_mw=controller_mw.clip(min=0.0),
            ramps=ramps[is_ramp & (counted != 0)],
        )

    def _cuts(self, numbers: Iterable[int], width: int) -> Cuts:
        at = np.array(list(numbers), dtype=np.intp)
        touches = [self._touches[number] for number in at.tolist()]
        if not touches:
            return Cuts.empty(width)
        rows = np.repeat(np.arange(len(at)), [len(touch.row) for touch in touches])
        columns = np.concatenate([self._columns(touch.fault) for touch in touches])
        values = np.concatenate([touch.row for touch in touches])
        matrix = sparse.csr_array((values, (rows, columns)), (len(at), width))
        matrix.eliminate_zeros()
        return Cuts(matrix, self._secured[[touch.fault for touch in touches]], at.astype(float))


def _turn(kept: Floats, point: Floats, over: float) -> Floats | None:
    """The least change of slopes that is worth `over` at `kept`, and nothing at `point`."""
    away = kept - point * (kept @ point) / (point @ point or 1)
    return away * over / (away @ kept) if away @ kept > _BROKEN**2 * (kept @ kept) else None


def _deepened(slopes: Slopes, controller_mw: Floats, part: float) -> Slopes:
    """Steep rows cut off very little. This one cuts off a part of each harmful controller too."""
    harm = np.where(controller_mw > 0, slopes.controllers, 0.0).clip(max=0)
    return replace(slopes, controllers=slopes.controllers + part * harm)


def _unrest(product: Product) -> float:
    """A droop's gain times its lateness, for each side that it acts on. 0 for anything else."""
    points = droop_corners(product.deadband_hz, product.curve or ())[1:]
    gain_per_hz = max((point.share / point.deviation_hz for point in points), default=0.0)
    lateness_s = product.delay_s + product.delivery_time_s / 2 + product.lag_s
    return gain_per_hz * max(lateness_s, _LEAST_LATENESS_S) * (1 + (product.direction == "both"))
