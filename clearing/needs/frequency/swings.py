"""The nadir limit where it must be simulated, as tangents of the largest loss that is held.

A row is `P <= slopes . (R, H, D)`. A product's slope includes what it does to the others' triggers.

Too much of a late droop hunts: it overshoots, and swings back further, whatever the loss. That has
a row of another kind, which holds the sum of each droop's gain times its lateness to the inertia.
"""

from collections.abc import Callable, Iterable
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import sparse

from clearing.documents.goods import Good
from clearing.documents.products import definition
from clearing.model.arrays import NONE, Floats, Indices, Mask
from clearing.model.cuts import Cuts
from clearing.model.expressions import Variables
from clearing.needs.frequency.faults import Faults
from clearing.needs.frequency.responses import Responses
from clearing.physics.controllers import (
    Controllers,
    Portfolio,
    Slopes,
    Swing,
    inertia_against_hunting,
)
from clearing.physics.simulated import MARGIN

# A row is added only if the loss is over what is held by this fraction, a small part of the margin.
_BROKEN = MARGIN / 50
# A row is kept from the integer solver if it cuts off a secure portfolio by this fraction.
_MISLEADING = 1e-3
# The losses that are tried in turn, to find one that a secure portfolio does not hold.
_LARGER_LOSSES = (1.01, 1.5, 4.0)
# Stands in for no inertia, in the program's units, so that the step stays above 0.
_LEAST_INERTIA = 1e-6


class Columns(NamedTuple):
    """For each fault."""

    secured: Variables
    inertia: Variables
    damping: Variables


class _Touch(NamedTuple):
    """Where a row touches the limit."""

    fault: int
    columns: Indices  # of `P`, `H`, `D`, and then each `R`
    point: Floats
    row: Floats
    slopes: Slopes


class Swings:
    """All in the program's units: the swing is the same at any scale."""

    def __init__(self, faults: Faults, columns: Columns, responses: Responses) -> None:
        self._faults, self._responses = faults, responses
        self._secured, self._inertia, self._damping = (each.index() for each in columns)
        self._limit_hz = faults.limit_hz * (1 - MARGIN)
        self.simulated: Indices = np.flatnonzero(faults.is_simulated[faults.period])
        products = {
            name: product
            for name, product in sorted(faults.horizon.terms.timed_products.items())
            if product.curve or (product.answers(faults.direction) and not product.is_ramp)
        }
        self._controllers = Controllers(list(products.values()), faults.direction)
        # A relay that trips past the limit cannot hold it, and would only hide how far off it is.
        self._controllers.trigger_hz[self._controllers.trigger_hz >= self._limit_hz] = np.inf
        self._place_of = {name: place for place, name in enumerate(products)}
        self._controller: Indices = np.array(
            [self._place_of.get(good.product, NONE) for good in responses.goods], dtype=np.intp
        )
        self._places: Callable[[int], Indices] = cache(
            lambda fault: responses.against(np.array([fault]))[1]
        )
        self._touches: list[_Touch] = []
        self._held: set[tuple[int, bytes]] = set()

    def broken(self, x: Floats, tolerance: float, held: Cuts, rounds: int) -> Cuts | None:
        first = len(self._touches)
        for fault in self.simulated.tolist():
            self._touches += self._touch(x, fault)
        new = range(first, len(self._touches))
        return self._cuts(new, len(x)) if new else None

    def near(self, x: Floats) -> Cuts:
        """All its rows so far, but those that a secure portfolio has shown to be wrong."""
        kept = []
        for fault in self.simulated.tolist():
            of_fault = [at for at, touch in enumerate(self._touches) if touch.fault == fault]
            kept += [at for at in of_fault if not self._touches[at].slopes.loss]
            own = [at for at in of_fault if self._touches[at].slopes.loss]
            points = np.array([self._touches[at].point for at in own])
            kept += [
                at
                for at in own
                if (points @ self._touches[at].row <= _MISLEADING * points[:, 0]).all()
            ]
        return self._cuts(kept, len(x))

    def against(self, x: Floats) -> Cuts:
        none = Cuts.none(len(x))
        return self.broken(x, 0.0, none, 1) or none

    def tangents(self, x: Floats) -> Cuts:
        """Where each portfolio would no longer hold a larger loss."""
        first = len(self._touches)
        for fault in self.simulated.tolist():
            for factor in _LARGER_LOSSES:
                point = x.copy()
                point[self._secured[fault]] *= factor
                if touches := self._touch(point, fault):
                    self._touches += touches
                    break
        return self._cuts(range(first, len(self._touches)), len(x))

    def reach(self, x: Floats) -> Floats:
        reach = np.full(len(x), np.inf)
        row, place = self._responses.against(self.simulated)
        loss = np.maximum(self._faults.largest_loss_mw() / self._faults.horizon.unit_mw, 1)
        reach[self._responses.column[place]] = loss[self._faults.period[self.simulated[row]]]
        inertia = self._inertia[self.simulated]
        reach[inertia] = np.maximum(x[inertia], 1)
        return reach

    def is_far(self, cuts: Cuts, x: Floats, move: float) -> Mask:
        reach, is_far = move * self.reach(x), np.zeros(len(cuts), dtype=bool)
        for at in np.flatnonzero(np.isin(cuts.limit, self._secured[self.simulated])).tolist():
            touch = self._touches[int(cuts.at[at])]
            is_away = (abs(touch.point - x[touch.columns]) > reach[touch.columns]).any()
            is_far[at] = is_away and touch.slopes.loss > 0
        return is_far

    def slopes(self, number: float) -> Slopes:
        """Of the row that has this number as its `at`."""
        return self._touches[int(number)].slopes

    def slopes_at(self, x: Floats, fault: int) -> Slopes:
        """For a fault that has a closed form, to price the controllers that nobody offers."""
        _, point = self._point(x, fault)
        point[0] = max(point[0], _BROKEN)
        return Swing(self._portfolio(fault, point), self._limit_hz, point[0]).slopes(point[0])

    def slope(self, slopes: Slopes, good: Good) -> float:
        product = definition(good, self._faults.horizon.terms.products)
        if product.is_ramp:
            slope = slopes.of_ramps(*np.array([product.times]).T)[0]
        else:
            slope = slopes.controllers[self._place_of[good.product]]
        return float(product.counted_share * slope)

    def _touch(self, x: Floats, fault: int) -> list[_Touch]:
        """A row that cuts the portfolio off, unless it holds the loss."""
        columns, point = self._point(x, fault)
        loss, key = point[0], (fault, point.tobytes())
        if loss < _BROKEN or key in self._held:
            return []
        portfolio = self._portfolio(fault, point)
        swing = Swing(portfolio, self._limit_hz, loss)
        point[0], slopes = swing.largest_loss(loss * (1 - _BROKEN))
        if slopes is None:
            if not swing.hunts(point[0]):
                self._held.add(key)
                return []
            point[1] = inertia_against_hunting(portfolio, self._limit_hz, point[0])
            slopes = self._against_hunting(portfolio, point[0])
        row = np.append(slopes.loss, -self._row(fault, slopes))
        # The slope of inertia makes the row touch the point, whatever the integrator's error.
        row[1] -= row @ point / point[1]
        return [_Touch(fault, columns, point, row, slopes)]

    def _against_hunting(self, portfolio: Portfolio, loss: float) -> Slopes:
        """Scaled so that the row is about the size of the loss."""
        unrest = self._controllers.unrest
        of_controllers = -unrest * max(loss, 1) / (unrest @ portfolio.controller_mw)
        return Slopes(0.0, 0.0, of_controllers, step_s=1.0, of_steps=np.zeros(2), loss=0.0)

    def _row(self, fault: int, slopes: Slopes) -> Floats:
        """The slopes of `H`, `D` and each `R`."""
        responses, place = self._responses, self._places(fault)
        of_ramps = slopes.of_ramps(responses.delay_s[place], responses.ramp_s[place])
        of_controllers = np.append(slopes.controllers, 0.0)[self._controller[place]]
        of_products = np.where(self._controller[place] == NONE, of_ramps, of_controllers)
        return np.array([slopes.inertia, slopes.damping, *responses.counted[place] * of_products])

    def _point(self, x: Floats, fault: int) -> tuple[Indices, Floats]:
        own = [self._secured[fault], self._inertia[fault], self._damping[fault]]
        columns = np.append(own, self._responses.column[self._places(fault)])
        point = np.maximum(x[columns], 0)
        point[1] = max(point[1], _LEAST_INERTIA)
        return columns, point

    def _portfolio(self, fault: int, point: Floats) -> Portfolio:
        responses, place = self._responses, self._places(fault)
        _, inertia, damping, *volumes = point
        counted, controller = responses.counted[place] * volumes, self._controller[place]
        is_ramp = controller == NONE
        ramps = np.column_stack([counted, responses.delay_s[place], responses.ramp_s[place]])
        return Portfolio(
            nominal_hz=self._faults.horizon.terms.grid.nominal_frequency_hz,
            inertia_mws=inertia,
            damping_mw_per_hz=damping,
            controllers=self._controllers,
            controller_mw=np.bincount(
                controller[~is_ramp], counted[~is_ramp], len(self._place_of)
            ).clip(min=0.0),
            ramps=ramps[is_ramp & (counted != 0)],
        )

    def _cuts(self, numbers: Iterable[int], width: int) -> Cuts:
        at = np.array(list(numbers), dtype=np.intp)
        touches = [self._touches[number] for number in at.tolist()]
        if not touches:
            return Cuts.none(width)
        rows = np.repeat(np.arange(len(at)), [len(touch.columns) for touch in touches])
        columns = np.concatenate([touch.columns for touch in touches])
        values = np.concatenate([touch.row for touch in touches])
        matrix = sparse.csr_array((values, (rows, columns)), (len(at), width))
        matrix.eliminate_zeros()
        return Cuts(matrix, self._secured[[touch.fault for touch in touches]], at.astype(float))
