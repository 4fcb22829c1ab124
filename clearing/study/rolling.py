"""Each hour: plan the day ahead over the tree, and carry out the first hour of the plan."""

from collections.abc import Iterator
from dataclasses import dataclass
from time import monotonic

import numpy as np

from clearing.arrays import Floats
from clearing.book import Awards, Book
from clearing.documents.offers import RenewableOffer
from clearing.documents.periods import Forecast
from clearing.documents.terms import Terms
from clearing.fleet import Dispatch
from clearing.model.market import Model
from clearing.model.program import Program
from clearing.physics import given_inertia_mws
from clearing.security import faults
from clearing.solve.linear import LinearSolver
from clearing.solve.search import Search
from clearing.study.history import History
from clearing.study.system import System
from clearing.study.tree import Nodes
from clearing.study.weather import Weather
from clearing.timeline import Calendar

# Every loss is planned this fraction larger, so that a coarser fan of tangents is still secure.
_MARGIN = 4e-4
# Per MWh charged, in the plan only. Or else storage would burn spare wind, and hide curtailment.
_TOKEN_PRICE = 0.01


@dataclass(frozen=True)
class Hour:
    """What was carried out. The cost leaves out the penalties."""

    cost: float
    wind_mw: float
    curtailed_mw: float
    unserved_mw: float
    secure: bool


class Operator:
    """Builds the model once. A step changes only its bounds, and starts from the last basis."""

    def __init__(self, system: System, weather: Weather) -> None:
        self._system, self._weather = system, weather
        self._nodes = Nodes(system.quantiles, system.look_ahead_h)
        periods = self._nodes.periods(self._forecast(float(weather.demand_mw.max())))
        self._terms = Terms(grid=system.grid, rules=system.rules, periods=periods[:1])
        # The blank name sorts first, and no plant can have it.
        wind = RenewableOffer.model_construct(
            id="", provider="", kind="renewable", price=0.0, available_mw=system.wind_mw
        )
        self._offers = [wind, *system.offers()]
        everywhere = range(len(periods))
        book = Book(self._terms, periods, ((o, everywhere) for o in self._offers), self._nodes)
        self.model = model = Model(book, integer=system.commitment == "integer")
        assert model.plant
        assert model.balance
        self._plant, self._balance = model.plant, model.balance
        self._history = History(book.fleet, model.plant, model.units.mw, system.notice_h)
        self._linear = LinearSolver(model.program, model.nadir)
        # Units that are held on may give more than a night's demand.
        program = model.program.bounding(model.program.columns(model.balance.surplus), 0, np.inf)
        charge = model.plant.storage.charge
        weights = model.units.cost_weights(book)[book.fleet.period[charge.entries]]
        program = program.pricing(program.columns(charge.variable), _TOKEN_PRICE * weights)
        self._program = model.raising_losses(program, _MARGIN)

    def run(self, hours: range) -> Iterator[Hour]:
        for now in hours:
            yield self.carry_out(now, self.solve(self.program(now)))

    def program(self, now: int) -> Program:
        """The problem of this hour, given what was carried out before it."""
        system, weather, nodes = self._system, self._weather, self._nodes
        program, limits, mw = (
            self._history.bind(self._program),
            self.model.limits,
            self.model.units.mw,
        )
        demand = nodes.means(weather.demand_ahead_mw(now, nodes.horizon_h)) / mw
        program = program.fixing(program.columns(self._balance.demand), demand)
        program = program.bounding(program.columns(self._balance.unserved), 0, demand)

        wind = nodes.means(weather.wind_ahead(now, nodes.horizon_h, system.quantiles))
        of_wind = program.columns(self._plant.above_min)[: len(wind)]
        program = program.bounding(of_wind, 0, wind * system.wind_mw / mw)

        for variable, confidence in (
            (limits.rocof_inertia, system.grid.rocof_confidence),
            (limits.nadir_inertia, system.grid.nadir_confidence),
        ):
            per_mw = float(given_inertia_mws(self._forecast(1.0), confidence)) - system.inertia_mws
            inertia = system.inertia_mws / mw + per_mw * demand[self.model.book.faults.period]
            program = program.fixing(program.columns(variable), inertia)
        return program

    def solve(self, program: Program) -> Floats:
        """A plan that is secure in every node, unless its shortfall says otherwise."""
        model, linear, rules = self.model, self._linear, self._system.rules
        linear.drop_slack_tangents()
        if self._system.commitment == "integer" or rules.formulation == "intervals":
            program = Search(model, program, linear, monotonic() + rules.time_limit_s).run()[0]
        margin = _MARGIN * model.limits.loss_size.min(initial=np.inf)
        x = linear.solve(program, tolerance=margin / 2).x
        without_margin = x.copy()
        without_margin[program.columns(model.limits.secured)] -= margin
        if np.isfinite(margin) and (model.nadir.deepest(without_margin)[1] > 0).any():
            x = linear.solve(program).x
        return x

    def carry_out(self, now: int, x: Floats) -> Hour:
        model, fleet, roots = self.model, self.model.book.fleet, self._history.roots
        plan = model.dispatch(x)
        starts = self._history.advance(model.program, x, plan)
        wind_mw = self._weather.wind_share[now] * self._system.wind_mw
        return Hour(
            cost=float(fleet.running_cost(plan)[roots].sum() + fleet.start_cost[roots] @ starts),
            wind_mw=float(wind_mw),
            curtailed_mw=max(0.0, float(wind_mw - plan.energy_mw[0])),
            unserved_mw=max(0.0, float(model.imbalance_mw(x)[0])),
            secure=self._is_secure(now, plan),
        )

    def _is_secure(self, now: int, plan: Dispatch) -> bool:
        """The same closed-form check as an auction's."""
        forecast = self._forecast(float(self._weather.demand_mw[now]))
        period = self._terms.periods[0].model_copy(update=dict(forecast))
        figures = (plan.units_on, plan.energy_mw, plan.response_mw)
        present = Dispatch(*(each[self._history.roots].clip(min=0) for each in figures))
        book = Book(self._terms, [period], ((o, [0]) for o in self._offers), Calendar([period]))
        awards = Awards(np.zeros(0), present, np.zeros(1))
        return all(fault.is_secure() for fault in faults(book, awards)[0])

    def _forecast(self, demand_mw: float) -> Forecast:
        in_demand = self._system.demand_inertia
        mws = demand_mw * in_demand.share * in_demand.inertia_constant_s
        return Forecast(
            losses_mw=self._system.losses_mw,
            inertia_mws=self._system.inertia_mws,
            demand_inertia_mws=mws,
            demand_inertia_std_mws=mws * in_demand.error,
            demand_mw=demand_mw,
        )
