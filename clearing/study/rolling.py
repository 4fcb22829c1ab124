"""Each hour: plan the day ahead over the tree, and carry out the first hour of the plan."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from clearing.documents.offers import RenewableOffer
from clearing.documents.periods import Forecast
from clearing.documents.terms import Terms
from clearing.kinds import KINDS
from clearing.methods.formulations import whole_search
from clearing.model.arrays import Floats
from clearing.model.book import Book
from clearing.model.horizon import Horizon
from clearing.model.program import NOISE, Program
from clearing.model.sales import Awards
from clearing.model.whole import Model
from clearing.needs.energy import Balance
from clearing.needs.frequency.limits import Limits
from clearing.needs.frequency.security import awarded_faults
from clearing.offers.generators.fleet import Fleet
from clearing.offers.generators.supply import GeneratorSupply
from clearing.offers.renewables import RenewableSupply
from clearing.offers.storage import Stores, StoreSupply
from clearing.physics.fault import given_inertia_mws
from clearing.solve.incumbent import Incumbent
from clearing.solve.linear import LinearSolver
from clearing.solve.search import Search
from clearing.solve.stop import Deadlines
from clearing.study.history import GeneratorHistory, StoreHistory
from clearing.study.system import System
from clearing.study.tree import Nodes
from clearing.study.weather import Weather

# Every loss is planned this fraction larger, so that a coarser fan of tangents is still secure.
_MARGIN = 4e-4
# Per MWh charged, in the plan only. Or else storage would cycle spare wind, and hide curtailment.
_TOKEN_PRICE = 0.01


@dataclass(frozen=True)
class Hour:
    """What was carried out. The cost leaves out the penalties."""

    cost: float
    wind_mw: float
    curtailed_mw: float
    unserved_mw: float
    surplus_mw: float
    secure: bool


class Operator:
    """Builds the model once. A step changes only its bounds, and starts from the last basis."""

    def __init__(self, system: System, weather: Weather) -> None:
        weather = replace(weather, demand_mw=system.demand_scale * weather.demand_mw)
        self._system, self._weather = system, weather
        self._nodes = Nodes(system.quantiles, system.look_ahead_h)
        periods = self._nodes.periods(self._forecast(float(weather.demand_mw.max())))
        terms = Terms(grid=system.grid, rules=system.rules, periods=periods[:1])
        # No plant can have the blank name.
        wind = RenewableOffer.model_construct(
            id="", provider="", kind="renewable", price=0.0, available_mw=system.wind_mw
        )
        offers = [(offer, range(len(periods))) for offer in (wind, *system.offers())]
        self._horizon = horizon = Horizon(terms, periods, self._nodes, offers)
        book = Book(KINDS, horizon, offers)
        self.model = model = Model(book, integer=system.commitment == "integer")
        self._linear = LinearSolver(model.program, model.curves)
        self._limits, self._balance = model.part(Limits), model.part(Balance)
        self._wind = model.part(RenewableSupply).used

        # Units that are held on may give more than a night's demand.
        program = model.program.limiting(self._balance.surplus, 0, np.inf)
        self._histories: list[GeneratorHistory | StoreHistory] = []
        self._stores: StoreHistory | None = None
        for supplier, supply in zip(book.suppliers, model.supplies, strict=True):
            if isinstance(supplier, Fleet) and isinstance(supply, GeneratorSupply):
                self._histories.append(GeneratorHistory(supplier, supply, system.notice_h))
            elif isinstance(supplier, Stores) and isinstance(supply, StoreSupply):
                self._stores = StoreHistory(supplier, supply)
                self._histories.append(self._stores)
                program = program.costing(supply.charge, _TOKEN_PRICE * supply.expected_hours)
        self._program = self._limits.raised(program, np.full(len(periods), _MARGIN))
        self._margin = _MARGIN * self._limits.loss_size_mw.min(initial=np.inf) / horizon.unit_mw

    def run(self, hours: range) -> Iterator[Hour]:
        for now in hours:
            yield self.carry_out(now, self.solve(self.program(now)))

    def program(self, now: int) -> Program:
        """The problem of this hour, given what was carried out before it."""
        system, weather, nodes, limits = self._system, self._weather, self._nodes, self._limits
        program = self._program
        for history in self._histories:
            program = history.bind(program)
        demand_mw = nodes.means(weather.demand_ahead_mw(now, nodes.horizon_h))
        program = program.setting(self._balance.demand, demand_mw)
        program = program.limiting(self._balance.unserved, 0, demand_mw)
        wind_share = nodes.means(weather.wind_ahead(now, nodes.horizon_h, system.quantiles))
        program = program.limiting(self._wind, 0, wind_share * system.wind_mw)

        for given, confidence in (
            (limits.given_for_rocof, system.grid.rocof_confidence),
            (limits.given_for_nadir, system.grid.nadir_confidence),
        ):
            per_mw = float(given_inertia_mws(self._forecast(1.0), confidence)) - system.inertia_mws
            inertia_mws = system.inertia_mws + per_mw * demand_mw[limits.faults.period]
            program = program.setting(given, inertia_mws)
        return program

    def solve(self, program: Program) -> Floats:
        """A plan that is secure in every node, unless its shortfall says otherwise."""
        linear, rules = self._linear, self._system.rules
        linear.drop_slack_cuts()
        if self._system.commitment == "integer" or rules.formulation != "convex":
            incumbent = Incumbent(self.model, program, linear, Deadlines.within(rules.time_limit_s))
            program, _ = Search(incumbent).run(whole_search(rules))
        x = self._secure_plan(program)
        # Each round takes a direction away from a store, so there is at most one for each.
        while self._stores and (held := self._stores.one_way(program, x)):
            program, x = held, self._secure_plan(held)
        return x

    def _secure_plan(self, program: Program) -> Floats:
        linear, margin = self._linear, self._margin
        x = linear.solve(program, tolerance=margin / 2).x
        if np.isfinite(margin):
            without_margin = x.copy()
            without_margin[self._limits.secured.column] -= margin
            _, excess = self._limits.nadir.deepest(without_margin)
            x = linear.solve(program).x if (excess > 0).any() else x
        return x

    def carry_out(self, now: int, x: Floats) -> Hour:
        plan, sales = Awards.joined(self.model.awards(x)), self.model.book.sales
        of_sales = sales.price @ (plan.volume.clip(min=0) * (sales.period == 0))
        wind_mw = float(self._weather.wind_share[now] * self._system.wind_mw)
        short_mw = float((self._balance.unserved - self._balance.surplus).value(x)[0])
        if abs(short_mw) <= NOISE * self._horizon.unit_mw:
            short_mw = 0.0
        # The same closed-form check as an auction's.
        forecast = self._forecast(float(self._weather.demand_mw[now]))
        faults = next(awarded_faults(self._limits.faults, plan, [forecast]))
        return Hour(
            cost=float(of_sales) + sum(history.advance(x) for history in self._histories),
            wind_mw=wind_mw,
            curtailed_mw=max(0.0, wind_mw - float(self._wind.value(x)[0])),
            unserved_mw=max(0.0, short_mw),
            surplus_mw=max(0.0, -short_mw),
            secure=all(fault.is_secure() for fault, _ in faults),
        )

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
