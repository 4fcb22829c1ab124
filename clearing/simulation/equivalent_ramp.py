"""The equivalent ramp of a droop controller: the fastest ramp that it never falls behind.

If the controller has delivered a share u of its offer at time t, the ramp must not reach u sooner:

    delay_s + u delivery_time_s >= t

Every moment up to the nadir, in every contingency, gives one such inequality. Of the ramps that
satisfy them all, the fastest is the one whose megawatts arrive soonest on average.
"""

import math
from dataclasses import dataclass
from itertools import product
from typing import Annotated, Self

import numpy as np
from pydantic import Field, model_validator

from clearing.documents.fields import Document, Megawatts
from clearing.documents.mistakes import prefix_locations, raise_mistakes
from clearing.model.arrays import Floats
from clearing.simulation.controllers import droop_law
from clearing.simulation.integrator import DEFAULT_MAX_WORK, Trajectory, WorkBudget
from clearing.simulation.scenario import (
    Conditions,
    Droop,
    Inertia,
    Scenario,
    Services,
    SimulationError,
    service_mistakes,
)
from clearing.simulation.simulator import simplify_services

# The search starts from this many losses by this many inertias, and halves the spacing so often.
_GRID_POINTS, _REFINEMENTS = 4, 5
# The controller's power is read at this many times up to each nadir.
_SAMPLES = 10_001
_LONGEST_DELIVERY_S = 3600.0

Loss = Annotated[Megawatts, Field(gt=0)]


class RampSearch(Conditions):
    """A droop controller, and the range of contingencies over which its ramp must hold."""

    controller: Droop
    """The controller to find a ramp for."""
    loss_mw: tuple[Loss, Loss]
    """The least and the greatest loss."""
    inertia_mws: tuple[Inertia, Inertia]
    """The least and the greatest inertia."""
    other_services: Services = Field(default_factory=list)
    """The rest of the grid's response. It slows the fall, and so the controller."""
    offer_mw: Loss | None = None
    """The volume to offer. By default, all that the controller can add after the fault."""

    @property
    def headroom_mw(self) -> float:
        """The most that the controller can add after the loss."""
        law = droop_law(self.controller, self.nominal_frequency_hz - self.start_hz)
        return law.settled_mw(law.start, math.inf) if self.controller.curve else law.headroom_mw

    @model_validator(mode="after")
    def _check(self) -> Self:
        nominal_hz = self.nominal_frequency_hz
        mistakes = [
            *prefix_locations(("controller",), service_mistakes(self.controller, nominal_hz))
        ]
        for at, each in enumerate(self.other_services):
            mistakes += prefix_locations(("other_services", at), service_mistakes(each, nominal_hz))
        raise_mistakes("RampSearch", mistakes)
        for name in ("loss_mw", "inertia_mws"):
            least, greatest = getattr(self, name)
            if least > greatest:
                raise ValueError(f"{name} must be the least value and then the greatest")
        if any(other.name == self.controller.name for other in self.other_services):
            raise ValueError(f"service name {self.controller.name!r} is repeated")
        if self.headroom_mw <= 0:
            raise ValueError("the controller has no power left to add after the fault")
        if (self.offer_mw or 0) > self.headroom_mw * (1 + 1e-12):
            raise ValueError(f"offer_mw is over the {self.headroom_mw:g} MW that it can add")
        return self


class HonestRamp(Document):
    """The equivalent ramp of a controller: the fastest that its owner can always deliver."""

    max_mw: float
    """The volume."""
    delay_s: float
    """From the fault to the start of the ramp."""
    delivery_time_s: float
    """The ramp's length after the delay."""
    share_at_nadir: float
    """The least part of `max_mw` that is delivered at the nadir. Later times are not checked."""
    arrested: bool
    """False if frequency was still falling at the end of some run, which was checked to its end."""
    tightest_loss_mw: float
    """The loss of the case in which the controller has least time to spare."""
    tightest_inertia_mws: float
    """That case's inertia."""
    cases: int
    """How many faults were simulated."""


@dataclass(frozen=True)
class _Case:
    """One contingency. Until `time_s[i]`, the controller may have given only `share[i]`."""

    place: tuple[float, float]  # as fractions of the ranges of loss and inertia
    loss_mw: float
    inertia_mws: float
    time_s: Floats
    share: Floats
    share_at_nadir: float
    arrested: bool

    def least_delay_s(self, delivery_time_s: float) -> float:
        return float(np.max(self.time_s - self.share * delivery_time_s, initial=0))


def fastest_ramp(search: RampSearch, *, max_work: int = DEFAULT_MAX_WORK) -> HonestRamp:
    """Find the fastest ramp that a droop controller never falls behind before the nadir.

    It simulates a 4 by 4 grid of losses and inertias, and then narrows that grid five times around
    the hardest case. This does not prove the ramp for every contingency in between.

    Args:
        search: The controller, the ranges of loss and inertia, and the rest of the response.
        max_work: The most evaluations of the swing equation to allow, over all the cases.

    Returns:
        The ``max_mw``, ``delay_s`` and ``delivery_time_s`` to offer, with the hardest case.
        Both times are rounded up to a millisecond.

    Raises:
        SimulationError: The controller gives nothing by some nadir, or the search needs more than
            ``max_work`` evaluations.
    """
    work, offer_mw = WorkBudget(max_work), search.offer_mw or search.headroom_mw
    cases: dict[tuple[float, float], _Case] = {}
    spacing = 1 / (_GRID_POINTS - 1)
    places = list(product(np.linspace(0, 1, _GRID_POINTS).tolist(), repeat=2))
    for _ in range(1 + _REFINEMENTS):
        for x, y in places:
            key = _interpolate(search.loss_mw, x), _interpolate(search.inertia_mws, y)
            if key not in cases:
                cases[key] = _simulate_case(search, (x, y), *key, offer_mw, work)
        delivery_time_s = _best_delivery_time_s(list(cases.values()))
        tightest = max(cases.values(), key=lambda case: case.least_delay_s(delivery_time_s))
        (x, y), spacing = tightest.place, spacing / 2
        places = [(x + dx, y + dy) for dx, dy in product((-spacing, 0, spacing), repeat=2)]

    return HonestRamp(
        max_mw=offer_mw,
        delay_s=_round_up_to_ms(tightest.least_delay_s(delivery_time_s)),
        delivery_time_s=delivery_time_s,
        share_at_nadir=round(min(case.share_at_nadir for case in cases.values()), 6),
        arrested=all(case.arrested for case in cases.values()),
        tightest_loss_mw=tightest.loss_mw,
        tightest_inertia_mws=tightest.inertia_mws,
        cases=len(cases),
    )


def _interpolate(span: tuple[float, float], part: float) -> float:
    return float(np.interp(round(part, 12), (0, 1), span))


def _simulate_case(
    search: RampSearch,
    place: tuple[float, float],
    loss_mw: float,
    inertia_mws: float,
    offer_mw: float,
    work: WorkBudget,
) -> _Case:
    scenario = Scenario(
        **{name: getattr(search, name) for name in Conditions.model_fields},
        loss_mw=loss_mw,
        inertia_mws=inertia_mws,
        services=[search.controller, *search.other_services],
    )
    run = Trajectory(simplify_services(scenario), work)
    work.spend(_SAMPLES // 10)
    time_s = np.linspace(0, run.nadir.time_s, _SAMPLES)
    share = (run.power_mw(search.controller, time_s) / offer_mw).clip(0, 1)
    if share[-1] < 1e-6:
        raise SimulationError(
            f"the controller gives nothing by the nadir of a {loss_mw:g} MW loss at "
            f"{inertia_mws:g} MW.s, so it keeps to no ramp there: raise the least loss_mw"
        )
    # Pair each interval's later time with its lower share, so that sampling errs on the slow side.
    lower = np.minimum(share[:-1], share[1:])
    is_short = lower < 1 - 1e-9
    until_s = time_s[1:][is_short]
    return _Case(
        place, loss_mw, inertia_mws, until_s, lower[is_short], share[-1], run.nadir.arrested
    )


def _best_delivery_time_s(cases: list[_Case]) -> float:
    from scipy.optimize import minimize_scalar  # It is slow to import.

    # Only the megawatts that arrive by the nadir count. Otherwise a step at the nadir would win.
    middle = min(case.share_at_nadir for case in cases) / 2

    def mean_arrival_s(delivery_time_s: float) -> float:
        return max(case.least_delay_s(delivery_time_s) for case in cases) + middle * delivery_time_s

    # The mean arrival is a maximum of straight lines, so it is convex.
    best = minimize_scalar(mean_arrival_s, bounds=(0, _LONGEST_DELIVERY_S), options={"xatol": 1e-6})
    return _round_up_to_ms(best.x)


def _round_up_to_ms(seconds: float) -> float:
    return math.ceil(seconds * 1000 - 1e-9) / 1000
