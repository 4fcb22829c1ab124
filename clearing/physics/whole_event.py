"""The whole event after a loss: the overshoot, any later dip, and the late swings."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cache, cached_property
from itertools import product
from math import ceil, inf
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from clearing.documents.products import Direction, opposite_direction
from clearing.documents.terms import Grid
from clearing.physics import integrator
from clearing.physics.first_swing import (
    CHECK_REFINEMENT,
    NO_TAPE,
    RUNAWAY,
    STEPS_PER_FALL,
    Nadir,
    Portfolio,
    Slopes,
)
from clearing.physics.integrator import Floats
from clearing.physics.steady_state import EVENT_S, LATE_S, SETTLED_WITHIN

# MERGED: The whole event after a loss: the overshoot, any later dip, and the late swings.
# MERGED:
# MERGED: Droops may hunt, relays never back off, and a product that stops leaves its loss behind. Ideal ramps
# MERGED: stand for governors, so here they back off as far as it takes to hold frequency at its start.
# MERGED:
# MERGED: These limits are neither convex nor smooth, and an adjoint over minutes of hunting means nothing.
# MERGED: So a row's slopes come from differences in one figure: by what factor inertia and damping would
# MERGED: have to grow for the event to hold. Enough of both holds any event, so that figure always exists.

Mask = NDArray[np.bool_]

# Its margins are wider than those of the first swing, so its steps may be longer.
_SHORTEST_STEP_S, _LONGEST_STEP_S = 0.0045, 0.05
# Droops and damping set the step only where their power is over this multiple of the loss.
_FOLLOWING_PER_LOSS = 6.0
# A run ends once frequency has been still for this long, and for so many of the longest lag.
_STILL_S, _LAGS = 10.0, 10
# Relays may be over or under the loss by this part of it, which is more than rounding leaves.
_BALANCED_WITHIN = 1e-5
# Hunting sets in abruptly, and so does a relay. So a clearing also tries each event with this
# part of its inertia, and with relays that trip at this part of the way to their triggers.
_DOUBTED_INERTIA, _DOUBTED_TRIGGER = 0.98, 0.995
# A slope is a difference over this part of the loss, or of the damping.
_NUDGE = 0.01
# The factor on inertia and damping is found to this fraction, within these multiples of a guess.
_PRECISION, _BRACKETS = 1e-4, (1.03, 1.25, 2.0, 8.0, 64.0, 1e4, 1e8, 1e16)
# Past the first factor a row is rough. Its differences grow with the factor, up to the second.
_FAR, _ROUGHEST = 1.25, 4.0
# A row spares relays from tripping, in place of limiting them, if this factor is enough for that.
_TO_SPARE_RELAYS = 1.25
# A late swing is an offset of the steady state if a loss smaller by this part has none.
_SMALL_OFFSET = 0.03


class Excursions(NamedTuple):
    """How far frequency goes from nominal, or may go, in Hz."""

    deepest: float
    later: float  # after it has first come back to its start
    overshoot: float
    late: float
    late_overshoot: float

    @classmethod
    def allowed(cls, grid: Grid, direction: Direction, margin: float = 0.0) -> Self:
        """With a margin, it is what a clearing aims at.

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
    reach: Excursions
    later: Nadir
    late_range_hz: float
    is_tripped: Mask  # for each law


@dataclass(frozen=True)
class Event:
    """One loss, from one start, with one reading of what the products leave open."""

    portfolio: Portfolio
    loss_mw: float
    allowed: Excursions
    droops_stop: bool = True
    """A droop with a short `sustain_s` may stop then, or may go on and hunt."""
    relays_answer: bool = True
    """A relay of the other direction may trip on the overshoot, but is not relied on to."""
    trigger_share: float = 1.0

    @cached_property
    def outcome(self) -> Outcome:
        return self._run(self._system(self._step_s))

    @cached_property
    def checked(self) -> Outcome:
        """The worse of two runs, unless frequency runs away."""
        coarse = self.outcome
        if self._severity(coarse).max() >= RUNAWAY:
            return coarse
        fine = self._run(self._system(self._step_s / CHECK_REFINEMENT))
        return fine._replace(reach=Excursions(*map(max, fine.reach, coarse.reach)))

    @property
    def holds_loss(self) -> bool:
        """Whether it keeps the limits on the side of the loss, for good."""
        reach, allowed = self.checked.reach, self.allowed
        is_within = reach.deepest <= allowed.deepest and reach.late <= allowed.late
        return is_within and self._drift(self.checked, 1) <= _BALANCED_WITHIN

    @property
    def holds(self) -> bool:
        is_within = self.holds_loss and self._severity(self.checked).max() <= 1
        return bool(is_within and self._drift(self.checked, -1) <= _BALANCED_WITHIN)

    def row(self, offered: Mask, gap: float) -> Slopes | None:
        """A row that cuts this portfolio off by the fraction `gap` more than it must, if it fails.

        `offered` marks the controllers whose slopes are needed now.
        """
        doubted = replace(self.portfolio, inertia_mws=self.portfolio.inertia_mws * _DOUBTED_INERTIA)
        # The first swing has its own margin, and its own rows.
        allowed = self.allowed._replace(deepest=inf)
        if self.outcome.late_range_hz == 0:  # It has come to rest, where only hunting is in doubt.
            allowed = allowed._replace(late=allowed.late / _DOUBTED_INERTIA)
        with_less = replace(
            self, portfolio=doubted, allowed=allowed, trigger_share=_DOUBTED_TRIGGER
        )
        if row := self._row(offered, gap):
            return row
        row = with_less._row(offered, gap)
        return row and replace(row, inertia=row.inertia * _DOUBTED_INERTIA)

    def _row(self, offered: Mask, gap: float) -> Slopes | None:
        outcome = self.outcome
        for side in (-1, 1):
            if self._drift(outcome, side) > _BALANCED_WITHIN / 10:
                return self._against_drift(side, offered, gap)
        is_broken = self._severity(outcome) > 1
        if not is_broken.any():
            return None
        is_only_late = is_broken.tolist() == [name == "late" for name in Excursions._fields]
        if is_only_late and outcome.late_range_hz > 0 and (row := self._against_offset(gap)):
            return row

        def excess(system: integrator.SwingModel) -> float:
            return float(self._severity(self._run(system))[is_broken].max() - 1)

        # Slopes must be those of the one limit that is last to hold.
        factor = self._factor(excess, self._system(self._step_s), 1.0)
        just_short = self._run(_scaled(self._system(self._step_s), factor / (1 + 10 * _PRECISION)))
        if (last := is_broken & (self._severity(just_short) > 1)).any():
            is_broken = last
        return self._calming(excess, factor, offered, gap)

    def _against_drift(self, side: int, offered: Mask, gap: float) -> Slopes:
        """Either frequency can rest within the steady limit, or those relays must not trip."""
        is_tripped, system = self.outcome.is_tripped, self._system(self._step_s)

        def trips(system: integrator.SwingModel) -> float:
            return 1.0 if (self._run(system).is_tripped >= is_tripped).all() else -1.0

        if trips(_scaled(system, _TO_SPARE_RELAYS)) < 0:
            return self._calming(trips, self._factor(trips, system, 1.0), offered, gap)
        return self._at_rest(self.outcome, side)

    def _against_offset(self, gap: float) -> Slopes | None:
        """Where the steady state has nothing to spare, frequency may be slow to get within it."""
        from scipy.optimize import brentq  # It is slow to import, and most events hold.

        system = self._system(self._step_s)

        def excess(part: float) -> float:
            return self._run(system, self.loss_mw * (1 - part)).reach.late - self.allowed.late

        row = self._at_rest(self.outcome, 1)
        held_mw = self._total(row)
        if held_mw > self.loss_mw * (1 + _SMALL_OFFSET) or excess(_SMALL_OFFSET) > 0:
            return None
        part = brentq(excess, 0, _SMALL_OFFSET, xtol=gap / 100) + gap / 20
        return replace(row, loss=held_mw / (self.loss_mw * (1 - part)))

    def _calming(
        self,
        excess: Callable[[integrator.SwingModel], float],
        factor: float,
        offered: Mask,
        gap: float,
    ) -> Slopes:
        """The tangent where `factor` times the inertia and damping leave no excess."""
        portfolio, system = self.portfolio, self._system(self._step_s)
        # Far from the limit, a rough row does as well, and takes far fewer steps.
        rough, here = min(factor, _ROUGHEST), factor
        if factor > _FAR:
            system = self._system(min(self._step_s * factor, _LONGEST_STEP_S))
            here = self._factor(excess, system, factor)
        nudge_mw = _NUDGE * rough * self.loss_mw

        def saving(**changes: Any) -> float:
            """The part of that inertia and damping that a change makes needless."""
            return 1 - self._factor(excess, system._replace(**changes), here, rough**2) / here

        @cache
        def of_controller(place: int) -> float:
            is_own = (portfolio.controllers.product == place) & self._acts
            more_mw = max(nudge_mw, _NUDGE * rough * portfolio.controller_mw[place])
            return float(self.loss_mw * saving(mw=system.mw + more_mw * is_own) / more_mw)

        controllers = np.array([of_controller(k) if o else np.nan for k, o in enumerate(offered)])
        of_ramps = self.loss_mw * saving(ramps_mw=self._more_ramps(system, nudge_mw)) / nudge_mw
        by_damping = 0.0
        if system.damping:
            by_damping = np.clip(saving(damping=system.damping * (1 + _NUDGE)) / _NUDGE, 0, 1)
        worth = self.loss_mw / (factor * (1 + gap))
        row = Slopes(
            inertia=(1 - by_damping) * worth / portfolio.inertia_mws,
            damping=by_damping and by_damping * worth / system.damping,
            controllers=controllers,
            of_any_ramp=of_ramps,
            of_unoffered=of_controller,
        )
        # Scaling everything together changes nothing, which leaves one value for the loss's slope.
        return replace(row, loss=(self._total(row) - worth) / self.loss_mw + 1)

    def _more_ramps(self, system: integrator.SwingModel, more_mw: float) -> Floats:
        """More of the ramps that there are, or else of a slow one."""
        if (ramps_mw := system.ramps_mw)[-1] > more_mw:
            return np.asarray(ramps_mw * (1 + more_mw / ramps_mw[-1]))
        steps = max(len(ramps_mw), ceil(LATE_S / 10 / system.step_s))
        longer_mw = np.pad(ramps_mw, (0, steps - len(ramps_mw)), mode="edge")
        return np.asarray(longer_mw + np.linspace(0, more_mw, steps))

    def _factor(
        self,
        excess: Callable[[integrator.SwingModel], float],
        system: integrator.SwingModel,
        guess: float,
        rough: float = 1.0,
    ) -> float:
        """The factor on inertia and damping, near `guess`, at which the excess is 0."""
        from scipy.optimize import brentq  # It is slow to import, and most events hold.

        @cache
        def at(factor: float) -> float:
            return excess(_scaled(system, factor))

        is_over, near = at(guess) > 0, guess
        for bracket in _BRACKETS if is_over else _BRACKETS[:3]:
            far = guess * bracket if is_over else guess / bracket
            if (at(far) > 0) != is_over:
                return float(brentq(at, near, far, rtol=_PRECISION * rough, disp=False))
            near = far
        return near

    def _at_rest(self, outcome: Outcome, side: int) -> Slopes:
        """The row on which frequency can rest at the steady limit: of the loss's side, if 1."""
        portfolio, laws = self.portfolio, self.portfolio.controllers
        rest_hz = self.allowed.late if side > 0 else -self.allowed.late_overshoot
        lasts = self._stop_s == inf
        of_droops = lasts * laws.droop_share(rest_hz) - laws.droop_share(portfolio.start_hz)
        is_spent = (laws.trigger_hz > 0) & (laws.trigger_hz <= laws.side * portfolio.start_hz)
        is_called = outcome.is_tripped | (laws.trigger_hz <= laws.side * rest_hz)
        is_on = np.where(laws.trigger_hz == 0, side > 0, is_called & ~is_spent)
        shares = of_droops + laws.side * (is_on & lasts & self._acts)
        return Slopes(
            inertia=0.0,
            damping=side * (rest_hz - portfolio.start_hz),
            controllers=side * laws.by_product(shares),
            of_any_ramp=float(side > 0),
            loss=float(side),
        )

    def _drift(self, outcome: Outcome, side: int) -> float:
        """The part of the loss by which tripped relays push frequency past a steady limit."""
        laws = self.portfolio.controllers
        pushes = outcome.is_tripped & (laws.side != side) & (self._stop_s == inf)
        if not pushes.any():
            return 0.0
        return side - self._total(self._at_rest(outcome, side)) / self.loss_mw

    def _total(self, row: Slopes) -> float:
        portfolio = self.portfolio
        return float(
            row.inertia * portfolio.inertia_mws
            + row.damping * portfolio.damping_mw_per_hz
            + np.nansum(row.controllers * portfolio.controller_mw)
            + row.of_any_ramp * portfolio.ramps[:, 0].sum()
        )

    def _severity(self, outcome: Outcome) -> Floats:
        """Each reach as a multiple of what is allowed."""
        return np.array(
            [
                min(a / b, RUNAWAY) if b < inf else 0.0
                for a, b in zip(outcome.reach, self.allowed, strict=True)
            ]
        )

    def _run(self, system: integrator.SwingModel, loss_mw: float | None = None) -> Outcome:
        start_hz, steps = self.portfolio.start_hz, ceil(self._end_s / system.step_s)
        widest_hz = RUNAWAY * max(self.allowed.later, self.allowed.overshoot)
        x, within_hz = np.empty(steps + 1), (-widest_hz - start_hz, widest_hz - start_hz)
        # With more inertia, frequency moves less for the same lack of power.
        still_s = self._still_s * max(1, system.momentum / self.portfolio.momentum)
        still_steps, loss_mw = ceil(min(still_s / system.step_s, steps)), loss_mw or self.loss_mw
        _, end = integrator.integrate(system, loss_mw, x, steps, still_steps, within_hz, NO_TAPE)
        x = x[: end + 1]
        low_hz, high_hz = float(x.min()), float(x.max())
        is_tripped = system.trigger_hz <= np.where(system.side > 0, high_hz, -low_hz)
        is_tripped &= (system.trigger_hz > 0) & (system.mw > 0)

        is_back = x[1:] <= 0
        back = 1 + int(is_back.argmax()) if is_back.any() else end
        place = back + int(x[back:].argmax())
        later = Nadir(place * system.step_s, start_hz + float(x[place]) * is_back.any())
        if not within_hz[0] <= x[-1] <= within_hz[1]:  # It has run away.
            deepest_hz, overshoot_hz = (start_hz + high_hz, inf) if x[-1] < 0 else (inf, inf)
            late_hz = inf if x[-1] > 0 else 0.0
            reach = Excursions(deepest_hz, later.deviation_hz, overshoot_hz, late_hz, inf)
            return Outcome(reach, later, inf, is_tripped)
        late = start_hz + x[min(int(LATE_S / system.step_s), end) :]
        reach = Excursions(
            start_hz + high_hz, later.deviation_hz, -start_hz - low_hz, late.max(), -late.min()
        )
        return Outcome(reach, later, float(np.ptp(late)), is_tripped)

    def _system(self, step_s: float) -> integrator.SwingModel:
        system = self.portfolio.system(step_s, ceil(self._end_s / step_s))
        return system._replace(
            backs_off=True,
            mw=system.mw * self._acts,
            stop_s=self._stop_s,
            trigger_hz=system.trigger_hz * self.trigger_share,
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
        return float(np.clip(quickest_s / STEPS_PER_FALL, _SHORTEST_STEP_S, _LONGEST_STEP_S))

    @cached_property
    def _end_s(self) -> float:
        return EVENT_S + self.portfolio.last_stop_s

    @cached_property
    def _still_s(self) -> float:
        """If frequency is still for this long, no controller has anything more to do."""
        laws, portfolio = self.portfolio.controllers, self.portfolio
        reactions_s = (laws.delay_s + laws.ramp_s + _LAGS * laws.lag_s)[portfolio.law_mw > 0]
        return _STILL_S + float(reactions_s.max(initial=0)) + portfolio.last_stop_s

    @property
    def _stop_s(self) -> Floats:
        laws = self.portfolio.controllers
        return np.where(laws.is_droop & (not self.droops_stop), inf, laws.stop_s)

    @property
    def _acts(self) -> Mask:
        return np.asarray((self.portfolio.controllers.side > 0) | self.relays_answer)


def events_to_secure(
    portfolio: Portfolio, losses_mw: Iterable[float], allowed: Excursions
) -> Iterator[Event]:
    """All that must hold. The first is the first loss, from the start that is nearest the limit."""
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


def _scaled(system: integrator.SwingModel, factor: float) -> integrator.SwingModel:
    return system._replace(momentum=system.momentum * factor, damping=system.damping * factor)
