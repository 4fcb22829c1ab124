"""The limits on the whole event after a loss: the overshoot, any later dip, and the late swings.

Droops may hunt, relays never back off, and a product that stops leaves its part of the loss unmet.
Ideal ramps stand for governors, so here they back off to hold frequency at its start.

These limits are neither convex nor smooth, and an adjoint over minutes of hunting means nothing.
So most cuts come from finite differences in one number, the scale factor: the multiple of the
present inertia and damping with which the event would just hold. Enough of both holds any event,
so that factor always exists.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cache
from itertools import product
from math import ceil, inf
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from clearing.caching import cached_property
from clearing.documents.products import Direction, opposite_direction
from clearing.documents.terms import Grid
from clearing.physics.first_swing import CHECK_REFINEMENT, RUNAWAY, STEPS_PER_FALL, Nadir, Slopes
from clearing.physics.integrator import Floats, Portfolio, SwingModel, integrate
from clearing.physics.steady_state import EVENT_S, LATE_S, SETTLED_WITHIN

Mask = NDArray[np.bool_]

# The whole event has wider margins than the first swing, so its steps may be longer.
_SHORTEST_STEP_S, _LONGEST_STEP_S = 0.0045, 0.05
# Droops and damping set the step only where their power is over this multiple of the loss.
_FOLLOWING_PER_LOSS = 6.0
# A run ends once frequency has been still for this long, plus this many of the longest lag.
_STILL_S, _LAGS_TO_SETTLE = 10.0, 10
# Relays may be over or under the loss by this part of it, which is more than rounding leaves.
_BALANCED_WITHIN = 1e-5
# Hunting sets in abruptly, and a relay trips abruptly. So a clearing also tries each event with
# this part of its inertia, and with relays that trip at this part of the way to their triggers.
_MARGIN_INERTIA, _MARGIN_TRIGGER = 0.98, 0.995
# A slope is a finite difference over this part of the loss, or of the damping.
_DIFFERENCE = 0.01
# The scale factor is found to this fraction, after a bracket among these multiples of a guess.
_PRECISION, _BRACKETS = 1e-4, (1.03, 1.25, 2.0, 8.0, 64.0, 1e4, 1e8, 1e16)
# Above the first scale factor, a rough cut will do. Its finite differences grow in line with the
# factor, up to the second.
_FAR, _ROUGHEST = 1.25, 4.0
# If this scale factor keeps relays from tripping, a cut asks for that rather than for fewer relays.
_TO_SPARE_RELAYS = 1.25
# A late swing is an offset of the steady state if a loss smaller by this part has none.
_SMALL_OFFSET = 0.03


class Excursions(NamedTuple):
    """How far frequency goes from nominal, or may go, in Hz."""

    deepest: float
    later: float  # the deepest after frequency has first come back to its start
    overshoot: float  # to the other side of nominal
    late: float  # the deepest from `LATE_S` on
    late_overshoot: float

    @classmethod
    def allowed(cls, grid: Grid, direction: Direction, margin: float = 0.0) -> Self:
        """Return the grid's limits. With a margin, they are what a clearing aims at.

        An optimum may rest exactly on the steady limit, so that has a tolerance and no margin.
        """
        limit_hz, other = grid.limit_hz(direction), opposite_direction(direction)
        tolerance = SETTLED_WITHIN / (10 if margin else 1)
        return cls(
            deepest=limit_hz * (1 - margin / 2),
            later=limit_hz * (1 - margin),
            overshoot=grid.limit_hz(other) * (1 - margin),
            late=grid.steady_limit_hz(direction) * (1 + tolerance),
            late_overshoot=grid.steady_limit_hz(other) * (1 - margin),
        )


class Outcome(NamedTuple):
    """The result of one run."""

    excursions: Excursions
    later: Nadir
    late_range_hz: float  # how much frequency still moves from `LATE_S` on
    is_tripped: Mask  # for each law


@dataclass(frozen=True)
class Event:
    """One loss from one start, with one choice of the behaviours that the products leave open."""

    portfolio: Portfolio
    loss_mw: float
    allowed: Excursions
    droops_stop: bool = True
    """A droop with a short `sustain_s` may stop then, or may go on and hunt."""
    relays_answer: bool = True
    """A relay of the other direction may trip on the overshoot, but is not relied on to."""
    trigger_share: float = 1.0
    """Relays trip at this part of the way to their triggers."""

    @cached_property
    def outcome(self) -> Outcome:
        return self._run(self._model(self._step_s))

    @cached_property
    def checked(self) -> Outcome:
        """The worse of the outcomes with ordinary and short steps, unless frequency runs away."""
        coarse = self.outcome
        if self._utilisation(coarse).max() >= RUNAWAY:
            return coarse
        fine = self._run(self._model(self._step_s / CHECK_REFINEMENT))
        return fine._replace(excursions=Excursions(*map(max, fine.excursions, coarse.excursions)))

    @property
    def holds_on_loss_side(self) -> bool:
        """Whether frequency keeps the limits on the side that the loss drives it to, for good."""
        excursions, allowed = self.checked.excursions, self.allowed
        is_within = excursions.deepest <= allowed.deepest and excursions.late <= allowed.late
        return is_within and self._drift(self.checked, 1) <= _BALANCED_WITHIN

    @property
    def holds(self) -> bool:
        """Whether frequency keeps every limit, for good."""
        is_within = self.holds_on_loss_side and self._utilisation(self.checked).max() <= 1
        return bool(is_within and self._drift(self.checked, -1) <= _BALANCED_WITHIN)

    # Cuts

    def find_cut(self, offered: Mask, gap: float) -> Slopes | None:
        """Return a cut that removes this portfolio, or None if the event holds with a margin.

        The cut is deeper than it must be by the fraction `gap`. `offered` marks the controllers
        whose slopes are needed now.
        """
        if cut := self._cut(offered, gap):
            return cut
        cut = self._with_margin._cut(offered, gap)
        return cut and replace(cut, inertia=cut.inertia * _MARGIN_INERTIA)

    @property
    def stays_on_loss_side(self) -> bool:
        """Whether frequency never crosses nominal, even with the margin, and cannot drift across.

        Products of the other direction then do nothing, however much of them there is.
        """
        return all(
            outcome.excursions.overshoot <= 0
            and self.portfolio.law_mw @ outcome.is_tripped < self.loss_mw
            for outcome in (self.outcome, self._with_margin.outcome)
        )

    @cached_property
    def _with_margin(self) -> "Event":
        lighter = replace(self.portfolio, inertia_mws=self.portfolio.inertia_mws * _MARGIN_INERTIA)
        # The first swing has its own margin, and its own cuts.
        allowed = self.allowed._replace(deepest=inf)
        if self.outcome.late_range_hz == 0:  # At rest, the margin need only guard against hunting.
            allowed = allowed._replace(late=allowed.late / _MARGIN_INERTIA)
        return replace(self, portfolio=lighter, allowed=allowed, trigger_share=_MARGIN_TRIGGER)

    def _cut(self, offered: Mask, gap: float) -> Slopes | None:
        """Choose the kind of cut that suits the way in which the event fails."""
        outcome = self.outcome
        for side in (-1, 1):
            if self._drift(outcome, side) > _BALANCED_WITHIN / 10:
                return self._drift_cut(side, offered, gap)
        is_broken = self._utilisation(outcome) > 1
        if not is_broken.any():
            return None
        is_only_late = is_broken.tolist() == [name == "late" for name in Excursions._fields]
        if is_only_late and outcome.late_range_hz > 0 and (cut := self._offset_cut(gap)):
            return cut

        def excess(model: SwingModel) -> float:
            return float(self._utilisation(self._run(model))[is_broken].max() - 1)

        # Slopes must be those of the one limit that is last to hold.
        factor = self._scale_factor(excess, self._model(self._step_s), 1.0)
        just_short = self._run(_scaled(self._model(self._step_s), factor / (1 + 10 * _PRECISION)))
        if (last := is_broken & (self._utilisation(just_short) > 1)).any():
            is_broken = last
        return self._scaling_cut(excess, factor, offered, gap)

    def _drift_cut(self, side: int, offered: Mask, gap: float) -> Slopes:
        """Cut off relays that drive frequency past a steady limit.

        The cut asks for enough inertia that they do not trip, or else for fewer of them.
        """
        is_tripped, model = self.outcome.is_tripped, self._model(self._step_s)

        def trips(model: SwingModel) -> float:
            return 1.0 if (self._run(model).is_tripped >= is_tripped).all() else -1.0

        if trips(_scaled(model, _TO_SPARE_RELAYS)) < 0:
            return self._scaling_cut(trips, self._scale_factor(trips, model, 1.0), offered, gap)
        return self._steady_state_cut(self.outcome, side)

    def _offset_cut(self, gap: float) -> Slopes | None:
        """Ask for a little more steady response, if frequency is slow to get within its limit."""
        from scipy.optimize import brentq  # It is slow to import, and most events hold.

        model = self._model(self._step_s)

        def excess(part: float) -> float:
            return self._run(model, self.loss_mw * (1 - part)).excursions.late - self.allowed.late

        cut = self._steady_state_cut(self.outcome, 1)
        held_mw = self._supply_side(cut)
        if held_mw > self.loss_mw * (1 + _SMALL_OFFSET) or excess(_SMALL_OFFSET) > 0:
            return None
        part = brentq(excess, 0, _SMALL_OFFSET, xtol=gap / 100) + gap / 20
        return replace(cut, loss=held_mw / (self.loss_mw * (1 - part)))

    def _scaling_cut(
        self, excess: Callable[[SwingModel], float], factor: float, offered: Mask, gap: float
    ) -> Slopes:
        """Return the tangent at the scale factor `factor`, where `excess` is just 0.

        The loss that is held is about P / factor. So the slope of a product is P times the part
        of the factor that one more MW of it saves.
        """
        portfolio, model = self.portfolio, self._model(self._step_s)
        # Far from the limit, a rough cut does as well, and takes far fewer steps.
        rough, here = min(factor, _ROUGHEST), factor
        if factor > _FAR:
            model = self._model(min(self._step_s * factor, _LONGEST_STEP_S))
            here = self._scale_factor(excess, model, factor)
        difference_mw = _DIFFERENCE * rough * self.loss_mw

        def saving(**changes: Any) -> float:
            """Return the fraction by which these changes to the model lower the scale factor."""
            return 1 - self._scale_factor(excess, model._replace(**changes), here, rough**2) / here

        @cache
        def controller_slope(controller: int) -> float:
            is_own = (portfolio.controllers.product == controller) & self._is_acting
            more_mw = max(difference_mw, _DIFFERENCE * rough * portfolio.controller_mw[controller])
            return float(self.loss_mw * saving(mw=model.mw + more_mw * is_own) / more_mw)

        controllers = [controller_slope(k) if offered[k] else np.nan for k in range(len(offered))]
        ramps_save = saving(ramps_mw=self._more_ramps(model, difference_mw))
        by_damping = 0.0  # damping's part of what it and inertia are worth together
        if model.damping:
            damping_saves = saving(damping=model.damping * (1 + _DIFFERENCE))
            by_damping = np.clip(damping_saves / _DIFFERENCE, 0, 1)
        worth = self.loss_mw / (factor * (1 + gap))
        cut = Slopes(
            inertia=(1 - by_damping) * worth / portfolio.inertia_mws,
            damping=by_damping and by_damping * worth / model.damping,
            controllers=np.array(controllers),
            any_ramp=self.loss_mw * ramps_save / difference_mw,
            unoffered=controller_slope,
        )
        # Scaling everything together changes nothing, which leaves one value for the loss's slope.
        return replace(cut, loss=(self._supply_side(cut) - worth) / self.loss_mw + 1)

    def _more_ramps(self, model: SwingModel, more_mw: float) -> Floats:
        """Return `ramps_mw` with more of the ramps that it has, or else with a slow one."""
        if (ramps_mw := model.ramps_mw)[-1] > more_mw:
            return np.asarray(ramps_mw * (1 + more_mw / ramps_mw[-1]))
        steps = max(len(ramps_mw), ceil(LATE_S / 10 / model.step_s))
        longer_mw = np.pad(ramps_mw, (0, steps - len(ramps_mw)), mode="edge")
        return np.asarray(longer_mw + np.linspace(0, more_mw, steps))

    def _scale_factor(
        self,
        excess: Callable[[SwingModel], float],
        model: SwingModel,
        guess: float,
        rough: float = 1.0,
    ) -> float:
        """Find the scale factor near `guess` at which the excess is 0, by Brent's method."""
        from scipy.optimize import brentq  # It is slow to import, and most events hold.

        @cache
        def at(factor: float) -> float:
            return excess(_scaled(model, factor))

        is_over, near = at(guess) > 0, guess
        for bracket in _BRACKETS if is_over else _BRACKETS[:3]:
            far = guess * bracket if is_over else guess / bracket
            if (at(far) > 0) != is_over:
                return float(brentq(at, near, far, rtol=_PRECISION * rough, disp=False))
            near = far
        return near

    def _steady_state_cut(self, outcome: Outcome, side: int) -> Slopes:
        """Return the power balance at a steady limit. `side` is 1 for that of the loss, or -1."""
        portfolio, laws = self.portfolio, self.portfolio.controllers
        rest_hz = self.allowed.late if side > 0 else -self.allowed.late_overshoot
        lasts = self._stop_s == inf
        droop_shares = lasts * laws.droop_share(rest_hz) - laws.droop_share(portfolio.start_hz)
        is_spent = (laws.trigger_hz > 0) & (laws.trigger_hz <= laws.side * portfolio.start_hz)
        is_called = outcome.is_tripped | (laws.trigger_hz <= laws.side * rest_hz)
        is_on = np.where(laws.trigger_hz == 0, side > 0, is_called & ~is_spent)
        shares = droop_shares + laws.side * (is_on & lasts & self._is_acting)
        return Slopes(
            inertia=0.0,
            damping=side * (rest_hz - portfolio.start_hz),
            controllers=side * laws.sum_by_product(shares),
            any_ramp=float(side > 0),
            loss=float(side),
        )

    def _drift(self, outcome: Outcome, side: int) -> float:
        """Return the part of the loss by which tripped relays unbalance it at a steady limit."""
        laws = self.portfolio.controllers
        pushes = outcome.is_tripped & (laws.side != side) & (self._stop_s == inf)
        if not pushes.any():
            return 0.0
        return side - self._supply_side(self._steady_state_cut(outcome, side)) / self.loss_mw

    def _supply_side(self, cut: Slopes) -> float:
        """Evaluate the right-hand side of a cut at this portfolio, in MW."""
        portfolio = self.portfolio
        return float(
            cut.inertia * portfolio.inertia_mws
            + cut.damping * portfolio.damping_mw_per_hz
            + np.nansum(cut.controllers * portfolio.controller_mw)
            + cut.any_ramp * portfolio.ramps[:, 0].sum()
        )

    def _utilisation(self, outcome: Outcome) -> Floats:
        """Return each excursion as a multiple of what is allowed."""
        pairs = zip(outcome.excursions, self.allowed, strict=True)
        return np.array([min(hz / most, RUNAWAY) if most < inf else 0.0 for hz, most in pairs])

    # Running the event

    def _run(self, model: SwingModel, loss_mw: float | None = None) -> Outcome:
        start_hz, steps = self.portfolio.start_hz, ceil(self._end_s / model.step_s)
        widest_hz = RUNAWAY * max(self.allowed.later, self.allowed.overshoot)
        x, within_hz = np.empty(steps + 1), (-widest_hz - start_hz, widest_hz - start_hz)
        # With more inertia, frequency moves less for the same imbalance.
        still_s = self._still_s * max(1, model.momentum / self.portfolio.momentum)
        still_steps, loss_mw = ceil(min(still_s / model.step_s, steps)), loss_mw or self.loss_mw
        _, end = integrate(model, loss_mw, x, steps, still_steps, within_hz, None)
        x = x[: end + 1]
        least_hz, high_hz = float(x[1:].min()), float(x.max())
        low_hz = min(0.0, least_hz)
        is_tripped = model.trigger_hz <= np.where(model.side > 0, high_hz, -low_hz)
        is_tripped &= (model.trigger_hz > 0) & (model.mw > 0)

        later = Nadir(end * model.step_s, start_hz)
        if least_hz <= 0:  # Frequency has come back to its start.
            back = 1 + int((x[1:] <= 0).argmax())
            deepest = back + int(x[back:].argmax())
            later = Nadir(deepest * model.step_s, start_hz + float(x[deepest]))
        if not within_hz[0] <= x[-1] <= within_hz[1]:  # Frequency has run away.
            deepest_hz, overshoot_hz = (start_hz + high_hz, inf) if x[-1] < 0 else (inf, inf)
            late_hz = inf if x[-1] > 0 else 0.0
            excursions = Excursions(deepest_hz, later.deviation_hz, overshoot_hz, late_hz, inf)
            return Outcome(excursions, later, inf, is_tripped)
        late = x[min(int(LATE_S / model.step_s), end) :]
        late_hz, late_low_hz = start_hz + float(late.max()), start_hz + float(late.min())
        excursions = Excursions(
            start_hz + high_hz, later.deviation_hz, -start_hz - low_hz, late_hz, -late_low_hz
        )
        return Outcome(excursions, later, late_hz - late_low_hz, is_tripped)

    def _model(self, step_s: float) -> SwingModel:
        model = self.portfolio.swing_model(step_s, ceil(self._end_s / step_s))
        return model._replace(
            backs_off=True,
            mw=model.mw * self._is_acting,
            stop_s=self._stop_s,
            trigger_hz=model.trigger_hz * self.trigger_share,
        )

    @cached_property
    def _step_s(self) -> float:
        portfolio, laws = self.portfolio, self.portfolio.controllers
        room_mws = self.allowed.later * portfolio.momentum
        # A slow droop moves only a part of its power in the time of the fall.
        moves = 1 / np.maximum(1, (laws.ramp_s + laws.lag_s) * self.loss_mw / room_mws)
        following_mw = portfolio.law_mw @ (laws.is_droop * moves)
        following_mw += portfolio.damping_mw_per_hz * self.allowed.later
        quickest_s = room_mws / max(self.loss_mw, following_mw / _FOLLOWING_PER_LOSS)
        return float(min(max(quickest_s / STEPS_PER_FALL, _SHORTEST_STEP_S), _LONGEST_STEP_S))

    @cached_property
    def _end_s(self) -> float:
        return EVENT_S + self.portfolio.last_stop_s

    @cached_property
    def _still_s(self) -> float:
        """If frequency is still for this long, no controller has anything more to do."""
        portfolio = self.portfolio
        return _STILL_S + portfolio.slowest_reaction_s(_LAGS_TO_SETTLE) + portfolio.last_stop_s

    @cached_property
    def _stop_s(self) -> Floats:
        laws = self.portfolio.controllers
        return laws.stop_s if self.droops_stop else np.where(laws.is_droop, inf, laws.stop_s)

    @cached_property
    def _is_acting(self) -> Mask:
        """Which laws take part."""
        return np.asarray((self.portfolio.controllers.side > 0) | self.relays_answer)


def events_to_secure(
    portfolio: Portfolio, losses_mw: Iterable[float], allowed: Excursions
) -> Iterator[Event]:
    """Yield every event that must hold: for each loss, each start and each open behaviour.

    The first is the first loss, from the start that is nearest to its limit.
    """
    if not portfolio.may_swing:
        return
    laws, in_use = portfolio.controllers, portfolio.law_mw > 0
    starts_hz = dict.fromkeys([portfolio.start_hz, -portfolio.start_hz, 0.0])
    may_go_on = (in_use & laws.is_droop & (laws.stop_s < inf)).any()
    for loss_mw, start_hz, droops_stop in product(
        dict.fromkeys(losses_mw), starts_hz, [True, False][: 1 + int(may_go_on)]
    ):
        event = Event(replace(portfolio, start_hz=start_hz), loss_mw, allowed, droops_stop)
        yield event
        if (event.outcome.is_tripped & (laws.side < 0)).any():
            yield replace(event, relays_answer=False)


def _scaled(model: SwingModel, factor: float) -> SwingModel:
    return model._replace(momentum=model.momentum * factor, damping=model.damping * factor)
