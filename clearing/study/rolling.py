"""Rolling stochastic unit commitment: plan a day ahead, and carry out the first hour.

Each hour's plan is the market's own model, with a period for each node of the scenario tree.
What that hour leaves behind, such as units on and energy stored, is the next plan's initial state.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from math import ceil

import numpy as np

from clearing.constraints.energy import EnergyBalanceBlock
from clearing.constraints.frequency.limits import FrequencyBlock
from clearing.constraints.frequency.security import awarded_contingencies
from clearing.documents.energy_offers import RenewableOffer
from clearing.documents.offer_columns import OfferColumns
from clearing.documents.periods import Forecast
from clearing.documents.terms import Terms
from clearing.kinds import KINDS
from clearing.model.arrays import Floats, as_objects, first_indices
from clearing.model.horizon import SAME_TIME_H, Catalogue, Horizon
from clearing.model.offer_arrays import OfferArrays
from clearing.model.program import SOLVER_NOISE, Program
from clearing.model.sales import Awards
from clearing.model.subproblem import Model, Subproblem
from clearing.offers.generator_parameters import Fleet
from clearing.offers.generators import GeneratorBlock
from clearing.offers.renewables import RenewableBlock
from clearing.offers.storage import Storage, StorageBlock
from clearing.physics.contingency import given_inertia_mws
from clearing.solve.incumbent import Deadlines, Incumbent
from clearing.solve.lp import LinearSolver
from clearing.solve.search import Search
from clearing.study.system import System
from clearing.study.weather import ScenarioTree, Weather

# Every loss is planned this fraction larger, so that a coarser fan of tangents is still secure.
_MARGIN = 4e-4
# A token price per MWh in the plan, so that stores do not cycle spare wind and hide curtailment.
_CHARGING_PRICE = 0.01


@dataclass(frozen=True)
class Hour:
    """What happened in one hour. Its cost leaves out the penalties for shortfalls."""

    cost: float
    wind_mw: float
    curtailed_mw: float
    unserved_mw: float
    surplus_mw: float
    secure: bool


class RollingCommitment:
    """Operate a system hour by hour, with frequency secured in every node of every plan.

    The model is built once. Each hour changes only its bounds, and starts from the last basis.

    Args:
        system: The plant, the frequency limits and the shape of the scenario tree.
        weather: Hourly demand in MW, before ``demand_scale``, and wind as a share of capacity.
    """

    def __init__(self, system: System, weather: Weather) -> None:
        weather = replace(weather, demand_mw=system.demand_scale * weather.demand_mw)
        self._system, self._weather = system, weather
        self._tree = ScenarioTree(system.quantiles, system.look_ahead_h)
        periods = self._tree.periods(self._forecast(float(weather.demand_mw.max())))
        terms = Terms(grid=system.grid, rules=system.rules, periods=periods[:1])
        # No plant can have the blank name.
        wind = RenewableOffer.model_construct(
            id="", provider="", kind="renewable", price=0.0, available_mw=system.wind_mw
        )
        plant = OfferArrays.of(OfferColumns.of([wind, *system.offers()]))
        offers = plant.placed(as_objects([tuple(range(len(periods)))] * len(plant)))
        self._horizon = horizon = Horizon(terms, periods, self._tree, offers, Catalogue(terms))
        subproblem = Subproblem(KINDS, horizon, offers)
        self.model = model = Model(subproblem, integer=system.commitment == "integer")
        self._linear = LinearSolver(model.program, model.cut_generators)
        self._limits, self._balance = model.block(FrequencyBlock), model.block(EnergyBalanceBlock)
        self._wind = model.block(RenewableBlock).used

        # Units that are held on may give more than a night's demand.
        program = model.program.with_bounds(self._balance.surplus, 0, np.inf)
        self._states: list[_GeneratorState | _StorageState] = []
        self._stores: _StorageState | None = None
        for supplier, block in zip(subproblem.suppliers, model.supply_blocks, strict=True):
            if isinstance(supplier, Fleet) and isinstance(block, GeneratorBlock):
                self._states.append(_GeneratorState(supplier, block, system.notice_h))
            elif isinstance(supplier, Storage) and isinstance(block, StorageBlock):
                self._stores = _StorageState(supplier, block)
                self._states.append(self._stores)
                program = program.with_cost(block.charge, _CHARGING_PRICE * block.expected_hours)
        self._program = self._limits.add_margin(program, np.full(len(periods), _MARGIN))
        self._margin = _MARGIN * self._limits.loss_size_mw.min(initial=np.inf) / horizon.unit_mw

    def run(self, hours: range) -> Iterator[Hour]:
        """Yield what happens in each of these consecutive hours of the weather.

        Raises:
            ClearingError: The solvers find no plan for some hour.
        """
        for now in hours:
            yield self.carry_out(now, self.solve(self.program(now)))

    def program(self, now: int) -> Program:
        """Return this hour's program: the forecasts, and the state that the last hour left."""
        system, weather, tree, limits = self._system, self._weather, self._tree, self._limits
        program = self._program
        for state in self._states:
            program = state.set_initial_state(program)
        demand_mw = tree.means(weather.demand_ahead_mw(now, tree.horizon_h))
        program = program.with_values(self._balance.demand, demand_mw)
        program = program.with_bounds(self._balance.unserved, 0, demand_mw)
        wind_share = tree.means(weather.wind_ahead(now, tree.horizon_h, system.quantiles))
        program = program.with_bounds(self._wind, 0, wind_share * system.wind_mw)

        for given, confidence in (
            (limits.given_for_rocof, system.grid.rocof_confidence),
            (limits.given_for_nadir, system.grid.nadir_confidence),
        ):
            per_mw = float(given_inertia_mws(self._forecast(1.0), confidence)) - system.inertia_mws
            inertia_mws = system.inertia_mws + per_mw * demand_mw[limits.contingencies.period]
            program = program.with_values(given, inertia_mws)
        return program

    def solve(self, program: Program) -> Floats:
        """Return a plan that is secure in every node, unless it has a shortfall."""
        linear, rules = self._linear, self._system.rules
        linear.drop_slack_cuts()
        if self._system.commitment == "integer" or rules.formulation != "convex":
            incumbent = Incumbent(self.model, program, linear, Deadlines.within(rules.time_limit_s))
            program, _ = Search(incumbent).run()
        x = self._secure_plan(program)
        # Each round takes a direction away from a store, so there is at most one for each.
        while self._stores and (held := self._stores.forbid_simultaneous_use(program, x)):
            program, x = held, self._secure_plan(held)
        return x

    def _secure_plan(self, program: Program) -> Floats:
        """Solve with coarse cuts, and refine them only if the plan needs its margin."""
        linear, margin = self._linear, self._margin
        x = linear.solve(program, tolerance=margin / 2).x
        if np.isfinite(margin):
            without_margin = x.copy()
            without_margin[self._limits.secured.column] -= margin
            _, violation = self._limits.nadir.find_nadirs(without_margin)
            x = linear.solve(program).x if (violation > 0).any() else x
        return x

    def carry_out(self, now: int, x: Floats) -> Hour:
        """Carry out the first hour of a plan, and advance the state."""
        plan, sales = Awards.concatenate(self.model.awards(x)), self.model.subproblem.sales
        of_sales = sales.price @ (plan.volume.clip(min=0) * (sales.period == 0))
        wind_mw = float(self._weather.wind_share[now] * self._system.wind_mw)
        short_mw = float((self._balance.unserved - self._balance.surplus).value(x)[0])
        if abs(short_mw) <= SOLVER_NOISE * self._horizon.unit_mw:
            short_mw = 0.0
        # Security is judged by the same exact check as an auction's.
        forecast = self._forecast(float(self._weather.demand_mw[now]))
        contingencies = next(awarded_contingencies(self._limits.contingencies, plan, [forecast]))
        return Hour(
            cost=float(of_sales) + sum(state.advance(x) for state in self._states),
            wind_mw=wind_mw,
            curtailed_mw=max(0.0, wind_mw - float(self._wind.value(x)[0])),
            unserved_mw=max(0.0, short_mw),
            surplus_mw=max(0.0, -short_mw),
            secure=all(each.is_secure() for each, _ in contingencies),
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


class _GeneratorState:
    """The units that are on, and recent and ordered starts. Arrays have a row for each offer."""

    def __init__(self, fleet: Fleet, block: GeneratorBlock, notice_h: int) -> None:
        self._fleet, self._block = fleet, block
        self._roots = np.flatnonzero(fleet.slots.is_first)
        self._on = fleet.units_on_before[self._roots]
        self._output_mw: Floats | None = None
        # A column is an hour: counted forwards for orders, and backwards for starts and stops.
        self._ordered = np.zeros((len(self._roots), notice_h + 1))
        memory_h = ceil(max(fleet.min_up_h.max(), fleet.min_down_h.max()))
        self._started, self._stopped = np.zeros((2, len(self._roots), memory_h + 1))

        self._slot_of_order = first_indices(block.commitment.order_of)
        self._past_orders = block.commitment.orders.subset(fleet.is_too_soon[self._slot_of_order])

    def set_initial_state(self, program: Program) -> Program:
        fleet, slots, commitment = self._fleet, self._fleet.slots, self._block.commitment
        hour = np.minimum(slots.start_h.astype(int), self._ordered.shape[1] - 1)
        known = [
            (commitment.on_before, self._on[slots.chain]),
            (commitment.held_on, self._sum_recent(self._started, fleet.min_up_h)),
            (commitment.held_off, self._sum_recent(self._stopped, fleet.min_down_h)),
            (self._past_orders, self._ordered[slots.chain, hour][self._slot_of_order]),
        ]
        if self._output_mw is not None:
            known.append((commitment.output_before, self._output_mw[slots.chain]))
        for variables, values in known:
            program = program.with_values(variables, values)
        return program

    def advance(self, x: Floats) -> float:
        """Carry out the present hour, and return the cost of its starts, units on and ladders."""
        fleet, roots, block = self._fleet, self._roots, self._block
        starts, on = block.commitment.starts.value(x), block.on.value(x)[roots]
        # The first branch's nodes follow the root, and all branches share these starts.
        planned = starts[roots[:, None] + np.arange(self._ordered.shape[1])].clip(min=0)
        stops = np.maximum(self._on + planned[:, 0] - on, 0)
        self._started = np.column_stack([planned[:, 0], self._started[:, :-1]])
        self._stopped = np.column_stack([stops, self._stopped[:, :-1]])
        self._ordered[:, :-1] = planned[:, 1:]
        self._on, self._output_mw = on, block.output.value(x)[roots]
        of_ladders = fleet.ladders.cost_per_h(block.on.value(x), block.output.value(x))[roots]
        of_units = fleet.start_cost[roots] * planned[:, 0] + fleet.no_load_cost[roots] * on
        return float((of_units + of_ladders).sum())

    def _sum_recent(self, past: Floats, length_h: Floats) -> Floats:
        """Sum the past hours that are less than `length_h` before each slot."""
        slots = self._fleet.slots
        hours = np.ceil(length_h - slots.start_h - SAME_TIME_H).clip(min=1).astype(int) - 1
        return np.asarray(np.pad(past.cumsum(axis=1), ((0, 0), (1, 0)))[slots.chain, hours])


class _StorageState:
    def __init__(self, stores: Storage, block: StorageBlock) -> None:
        self._block, self._stored_mwh = block, stores.per_slot(lambda offer: offer.initial_mwh)
        self._is_present = stores.slots.is_first
        self._noise_mw = SOLVER_NOISE * stores.horizon.unit_mw

    def set_initial_state(self, program: Program) -> Program:
        return program.with_values(self._block.level_before, self._stored_mwh)

    def forbid_simultaneous_use(self, program: Program, x: Floats) -> Program | None:
        """Hold each store that now both charges and discharges to its net direction, if any does.

        Doing both burns energy, which pays when units that are held on give more than demand.
        """
        charge, discharge = self._block.charge, self._block.discharge
        charge_mw, discharge_mw = charge.value(x), discharge.value(x)
        burns = self._is_present & (np.minimum(charge_mw, discharge_mw) > self._noise_mw)
        if not burns.any():
            return None
        program = program.with_values(charge.subset(burns & (charge_mw < discharge_mw)), 0)
        return program.with_values(discharge.subset(burns & (charge_mw >= discharge_mw)), 0)

    def advance(self, x: Floats) -> float:
        """Carry out the present hour. A store has no cost but that of its sales."""
        self._stored_mwh = self._block.level.value(x).clip(min=0)
        return 0.0
