"""A new kind of offer or of constraint is its document, its own module and one line in a list.

docs/architecture.md walks through these two.
"""

from dataclasses import replace
from typing import Literal

import numpy as np
import pytest

from clearing import Market
from clearing.documents.offers import OFFER_KINDS
from clearing.documents.products import INERTIA
from clearing.documents.service_offers import PowerOffer
from clearing.kinds import KINDS
from clearing.model.arrays import sum_by
from clearing.model.constraint import (
    PERTURBATION,
    Constraint,
    ConstraintBlock,
    ConstraintCheck,
    Valuation,
    Verdict,
)
from clearing.offers.services import Services
from clearing.solve import pipeline
from clearing.verification import verify
from tests.clearing.markets import (
    demands,
    generator,
    inertia,
    market,
    period,
    renewable,
    response,
    storage,
    volumes,
)

FLOOR_MWS = 5000


class CondenserOffer(PowerOffer):
    kind: Literal["condenser"]

    def good(self, products):
        return INERTIA


class FloorValuation(Valuation):
    def __init__(self, per_mws):
        self.per_mws = per_mws

    def price(self, period, good):
        return self.per_mws[period] if good == INERTIA else 0.0


class InertiaFloor(Constraint):
    def max_useful_volume(self):
        return FLOOR_MWS * self.sales.totals.is_kind("inertia")

    def formulate(self, builder, supplied):
        return FloorRows(self, builder, supplied)

    def is_met(self, awards):
        bought = awards.volume * self.sales.is_kind("inertia")
        return sum_by(self.sales.period, bought, len(self.horizon)) >= FLOOR_MWS

    def check(self, awards, published):
        # In these tests nothing else values inertia. A real constraint publishes its own price.
        valuation = FloorValuation([row.inertia for row in published.prices])
        return ConstraintCheck(self.is_met(awards), valuation, [])


class FloorRows(ConstraintBlock):
    def __init__(self, need, builder, supplied):
        self.need, periods = need, len(need.horizon)
        self.floor = builder.add_parameters(np.full(periods, FLOOR_MWS))
        bought = supplied.total.sum_by(need.sales.totals.periods_of("inertia"), periods)
        builder.add_constraints(bought >= self.floor)

    def verdict(self, awards, x):
        return Verdict(self.need.is_met(awards), [{}] * len(self.need.horizon))

    def perturb(self, program, awards):
        return program.with_values(self.floor, FLOOR_MWS * (1 - PERTURBATION))

    def valuation(self, duals):
        return FloorValuation(duals.marginal_cost(self.floor) / self.need.horizon.hours)


@pytest.fixture
def clear_with(monkeypatch):
    def clear(validated, **more):
        for module in (pipeline, verify):
            monkeypatch.setattr(module, "KINDS", replace(KINDS, **more))
        result = pipeline.clear_market(validated, lambda _: None)
        assert list(verify.find_problems(validated, result)) == []
        return result

    return clear


def with_a_condenser():
    # The RoCoF limit needs 1,000 MW x 50 Hz / 2 Hz/s = 25,000 MW.s.
    validated = Market(**market(response("r", 1000, 5, 0.1), periods=[period(inertia_mws=20_000)]))
    fields = {"id": "c", "provider": "co", "kind": "condenser", "price": 0.2, "max_mw": 9000}
    validated.offers.append(CondenserOffer(**fields))
    return validated


def test_a_new_kind_of_offer_is_bought_priced_and_verified(clear_with):
    result = clear_with(with_a_condenser(), suppliers=KINDS.suppliers | {CondenserOffer: Services})
    assert (volumes(result), result.prices[0].inertia) == ({"c": 5000, "r": 1000}, 0.2)


def test_an_unknown_kind_of_offer_is_an_error(clear_with):
    with pytest.raises(TypeError, match="offer 'c': nothing clears a CondenserOffer"):
        clear_with(with_a_condenser())


def test_a_new_constraint_is_met_and_adds_its_dual_to_the_price(clear_with):
    offers = response("r", 1000, 5), inertia("cheap", 2000, 0.1), inertia("dear", 9000, 0.3)
    result = clear_with(Market(**market(*offers)), constraints=[*KINDS.constraints, InertiaFloor])
    assert volumes(result) == {"cheap": 2000, "dear": 3000, "r": 1000}
    assert [row.payment for row in result.awards] == pytest.approx([600, 900, 5000])


def test_each_listed_kind_finds_its_supplier():
    found = [KINDS.suppliers[document].__name__ for document in OFFER_KINDS.values()]
    assert found[:6] == [*["Services"] * 3, "Generators", "Renewables", "Storage"]


UP = {"max_mw": 15, "delivery_time_s": 1}


@pytest.mark.parametrize(
    ("offer", "capacity"),
    [
        (response("r", 30, 1), {"MW": 30}),
        (inertia("i", 500, 1), {"MW.s": 500}),
        (generator("g", 100, 1, units=3, inertia_constant_s=4), {"MW": 300, "MW.s": 1200}),
        (renewable("w", {"p1": 5, "p2": 9}), {"MW": 9}),
        # Its responses share the 20 MW from full charge to full discharge.
        (storage("s", 10, 40, response=[UP, UP | {"delivery_time_s": 2}]), {"MW": 20}),
    ],
)
def test_each_kind_states_its_own_capacity(offer, capacity):
    (validated,) = Market(**market(offer, periods=demands(1, 1))).offers
    assert validated.capacity("p2") == capacity
