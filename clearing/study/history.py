"""What one hour's decisions leave for the next: units on, starts ordered, and energy stored."""

from math import ceil

import numpy as np

from clearing.model.arrays import Floats, firsts
from clearing.model.program import NOISE, Program
from clearing.model.timeline import SAME_TIME_H
from clearing.offers.generators.fleet import Fleet
from clearing.offers.generators.supply import GeneratorSupply
from clearing.offers.storage import Stores, StoreSupply


class GeneratorHistory:
    """Arrays have a row for each chain of slots."""

    def __init__(self, fleet: Fleet, supply: GeneratorSupply, notice_h: int) -> None:
        self._fleet, self._supply = fleet, supply
        self._roots = np.flatnonzero(fleet.slots.is_first)
        self._on = fleet.units_on_before[self._roots]
        self._output_mw: Floats | None = None
        # A column per hour: from the present on for orders, and back from the last for the rest.
        self._ordered = np.zeros((len(self._roots), notice_h + 1))
        memory_h = ceil(max(fleet.min_up_h.max(), fleet.min_down_h.max()))
        self._started, self._stopped = np.zeros((2, len(self._roots), memory_h + 1))

        self._slot_of_order = firsts(supply.transitions.order_of)
        self._past_orders = supply.transitions.orders.only(fleet.is_too_soon[self._slot_of_order])

    def bind(self, program: Program) -> Program:
        fleet, slots, transitions = self._fleet, self._fleet.slots, self._supply.transitions
        hour = np.minimum(slots.start_h.astype(int), self._ordered.shape[1] - 1)
        known = [
            (transitions.on_before, self._on[slots.chain]),
            (transitions.held_on, self._within(self._started, fleet.min_up_h)),
            (transitions.held_off, self._within(self._stopped, fleet.min_down_h)),
            (self._past_orders, self._ordered[slots.chain, hour][self._slot_of_order]),
        ]
        if self._output_mw is not None:
            known.append((transitions.output_before, self._output_mw[slots.chain]))
        for variables, values in known:
            program = program.setting(variables, values)
        return program

    def advance(self, x: Floats) -> float:
        """Carry out the present hour, and give the cost of its starts, units on and ladders."""
        fleet, roots, supply = self._fleet, self._roots, self._supply
        starts, on = supply.transitions.starts.value(x), supply.on.value(x)[roots]
        # The first branch's nodes follow the root, and all branches share these starts.
        planned = starts[roots[:, None] + np.arange(self._ordered.shape[1])].clip(min=0)
        stops = np.maximum(self._on + planned[:, 0] - on, 0)
        self._started = np.column_stack([planned[:, 0], self._started[:, :-1]])
        self._stopped = np.column_stack([stops, self._stopped[:, :-1]])
        self._ordered[:, :-1] = planned[:, 1:]
        self._on, self._output_mw = on, supply.output.value(x)[roots]
        of_ladders = fleet.ladders.cost_per_h(supply.on.value(x), supply.output.value(x))[roots]
        of_units = fleet.start_cost[roots] * planned[:, 0] + fleet.no_load_cost[roots] * on
        return float((of_units + of_ladders).sum())

    def _within(self, past: Floats, length_h: Floats) -> Floats:
        """For each slot, the sum of the past hours that are less than `length_h` before it."""
        slots = self._fleet.slots
        hours = np.ceil(length_h - slots.start_h - SAME_TIME_H).clip(min=1).astype(int) - 1
        return np.asarray(np.pad(past.cumsum(axis=1), ((0, 0), (1, 0)))[slots.chain, hours])


class StoreHistory:
    def __init__(self, stores: Stores, supply: StoreSupply) -> None:
        self._supply, self._stored_mwh = supply, stores.each(lambda offer: offer.initial_mwh)
        self._is_present = stores.slots.is_first
        self._noise_mw = NOISE * stores.horizon.unit_mw

    def bind(self, program: Program) -> Program:
        return program.setting(self._supply.level_before, self._stored_mwh)

    def one_way(self, program: Program, x: Floats) -> Program | None:
        """If stores would charge and discharge at once now, with each held to its net direction.

        Doing both burns energy, which pays when units that are held on give more than demand.
        """
        charge, discharge = self._supply.charge, self._supply.discharge
        charge_mw, discharge_mw = charge.value(x), discharge.value(x)
        burns = self._is_present & (np.minimum(charge_mw, discharge_mw) > self._noise_mw)
        if not burns.any():
            return None
        program = program.setting(charge.only(burns & (charge_mw < discharge_mw)), 0)
        return program.setting(discharge.only(burns & (charge_mw >= discharge_mw)), 0)

    def advance(self, x: Floats) -> float:
        """Carry out the present hour. A store has no cost but that of its sales."""
        self._stored_mwh = self._supply.level.value(x).clip(min=0)
        return 0.0
