"""A cluster is as secure, and costs the same, as its units offered singly."""

from datetime import datetime, timedelta

import pytest

from tests.clearing.energy_oracle import UnitByUnit, assert_every_trip_secure
from tests.clearing.markets import case, cleared
from tests.clearing.random_markets import random_energy_market


def singly(document):
    offers = [
        offer | {"id": f"{offer['id']}.{n}", "units": 1, "initially_on": n < offer["initially_on"]}
        if "units" in offer
        else offer
        for offer in document["offers"]
        for n in range(offer.get("units", 1))
    ]
    return document | {"offers": offers}


def with_gaps(document, hours):
    for number, period in enumerate(document["periods"]):
        for edge in ("start", "end"):
            later = datetime.fromisoformat(period[edge]) + timedelta(hours=number * hours)
            period[edge] = later.isoformat()
    return document


def test_a_unit_that_has_just_started_leaves_the_larger_trip_to_the_other():
    result = cleared(case("faults/cluster-trip"))
    assert [unit.energy_mw for unit in result.commitment[1].by_unit] == [100, 50]
    assert [row.loss_mw for row in result.security] == [100, 100]


@pytest.mark.parametrize("gap_h", [0, 2.5])
@pytest.mark.parametrize("is_ramped", [False, True])
@pytest.mark.parametrize("seed", range(20, 25))
@pytest.mark.slow
def test_a_cluster_costs_what_its_units_cost_singly(seed, is_ramped, gap_h):
    document = with_gaps(random_energy_market(seed, generators=2, ramped_clusters=is_ramped), gap_h)
    result = cleared(document, mip_gap=0)
    assert result.cost == pytest.approx(cleared(singly(document), mip_gap=0).cost, rel=1e-6)
    assert_every_trip_secure(document, result)


@pytest.mark.parametrize("seed", [21, 22, 23])
def test_ramped_clusters_cost_what_an_independent_model_finds(seed):
    document = random_energy_market(seed, generators=2, ramped_clusters=True)
    least = UnitByUnit(document).least_cost()
    assert cleared(document, mip_gap=0).cost == pytest.approx(least, rel=1e-5, abs=0.1)
