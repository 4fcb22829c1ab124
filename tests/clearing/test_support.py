"""`verify` finds plant that would rather have another plan, and only such plant."""

import pytest

from clearing import verify
from tests.clearing.markets import cleared, demands, generator, market, renewable, response, storage

UNSUPPORTED = "would earn more"
GAS = generator("gas", 1000, 50, provider="other")
# The energy prices are 10, then 50.
WIND = renewable("wind", {"p1": 500, "p2": 0}, 10, provider="other")
FAST = {"max_mw": 100, "delivery_time_s": 1}


def is_unsupported(document, result, **changes):
    """If the first offer had been different."""
    offers = [document["offers"][0] | changes, *document["offers"][1:]]
    return any(UNSUPPORTED in each for each in verify(document | {"offers": offers}, result))


@pytest.mark.parametrize(
    ("fields", "same", "different"),
    [
        ({}, {"price": 39}, {"price": 41}),
        ({"price": 41}, {"price": 40}, {"price": 39}),
        ({"efficiency": 0.5}, {"price": 29}, {"price": 31}),
        ({}, {"max_mw": 200}, {"energy_mwh": 81}),
        ({"max_mw": 30}, {"energy_mwh": 200}, {"max_mw": 31}),
        ({}, {"final_price": 49}, {"final_price": 51}),
        ({"final_mwh": 40}, {"final_price": 49}, {"final_mwh": 39}),
        ({"final_mwh": 40}, {"final_price": 49}, {"final_mwh": 41}),
        ({"initial_mwh": 40, "min_mwh": 40}, {"min_mwh": 0, "final_mwh": 40}, {"min_mwh": 39}),
    ],
)
def test_a_store_that_buys_at_10_and_sells_at_50(fields, same, different):
    document = market(storage("x", 100, 80) | fields, WIND, GAS, periods=demands(100, 200))
    result = cleared(document)
    assert not is_unsupported(document, result, **same)
    assert is_unsupported(document, result, **different)


@pytest.mark.parametrize(("price", "is_wrong"), [(6, False), (8, True)])
def test_a_store_that_holds_energy_to_back_its_response(price, is_wrong):
    # A MW of response earns 20, and holds back a quarter of a MWh that would sell at 50.
    store = storage("x", 500, 80, initial_mwh=80, response=FAST)
    document = market(store, GAS, response("r", 900, 20, 1), periods=demands(200, loss_mw=300))
    changed = FAST | {"price": price}
    assert is_unsupported(document, cleared(document), response=changed) == is_wrong
