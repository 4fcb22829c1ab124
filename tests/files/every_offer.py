"""A market whose offers set every field, and names that files are apt to change."""

from tests.clearing.held_markets import with_shares
from tests.clearing.markets import (
    demands,
    generator,
    inertia,
    market,
    reduction,
    renewable,
    response,
    storage,
)

AWKWARD_NAMES = [
    *("=1+1", "+1", "-1", "@SUM(A1)", "a;=1+1", "a;'=1", "'=1+1", "'", "''", "'007", "007", "7"),
    *("1e5", "1.50", "1-8", "2027-01-11", "TRUE", " lead", "trail ", "trail '", "a, b", "a|b"),
    *('say "hi"', "[x]", "N/A", "-", "#N/A", "# note", "Total", "all", "*", "Café", "_x0041_"),
    *("a/b?c#d", "{row}", "id", "\N{NO-BREAK SPACE}x", "..", "x" * 200),
]

_LINKS = {
    "periods": ["p3", "p1", "p2"],
    "block": True,
    "parent": "parent",
    "exclusive_group": "either",
    "shared_capacity": "site",
    "together": "basket",
    "zone": "north",
}
_RAMP = {"delay_s": 0.5, "delivery_time_s": 2, "max_mw": 20, "price": 1.5}
_NAMED = {"product": "fast", "max_mw": 10}
_COMMITMENT = {"units": 3, "min_mw": 40, "no_load_cost": 100, "start_cost": 2500, "min_up_h": 2}
_TIMES = {"start_time_h": 1, "min_down_h": 1.5, "ramp_mw_per_h": 60, "inertia_constant_s": 5}
_LEVELS = {"min_mwh": 10, "initial_mwh": 20, "final_mwh": 40, "final_price": 55.5}
_STEPS = {
    "ladder": [{"above_mw": 50, "price": 85}, {"above_mw": 75.5, "price": 90}],
    "cold_starts": [{"off_h": 4, "cost": 300}],
}
_RAMPS = {"ramp_up_mw_per_h": 30, "ramp_down_mw_per_h": 45, "start_up_mw": 20, "shut_down_mw": 25}
_RAMPS |= {"initial_period_h": 4}

EVERY_FIELD = market(
    inertia("parent", 500, 0.25, min_mws=100),
    inertia("spin", 800, -0.5, min_mws=50, **_LINKS),
    response("ramp", 100, 12.5, min_mw=5, delay_s=0.25, **_LINKS),
    response("named", 100, 9, None, product="fast"),
    reduction("part-load", 50, 3, min_mw=10, **_LINKS),
    generator("gas", 100, 60, response=_RAMP, initially_on=1, **_COMMITMENT, **_TIMES),
    generator("nuclear", 900, 5, must_run=True, credible_loss=True, periods=["p1", "p2"]),
    generator("cold", 100, 80, units=2, must_run=True, initially_on=False, response=[_NAMED]),
    generator("warm", 100, 80, units=2, initially_on=True, zone="south", aggregate=True),
    generator("coal", 100, 70, initially_on=True, initial_h=2, initial_mw=60, **_STEPS, **_RAMPS),
    generator("pair", 100, 70, units=3, initially_on=2, initial_h=[1, 2.5, 9], initial_mw=[10, 20]),
    renewable("wind", {"p1": 300, "p2": 0}, must_take_mw={"p1": 20}, periods=["p1", "p2"]),
    renewable("sun", 120, must_take_mw=15, zone="south", credible_loss=True),
    storage("battery", 50, 100, efficiency=0.9, initial_mwh=30, response=[_NAMED, _RAMP]),
    storage("dam", 50, 100, periods=["p2"], zone="north", aggregate=True, **_LEVELS),
    storage("pump", 50, 100, credible_loss=True),
    periods=demands(900, 1000, 1100, loss_mw=100),
) | {"zones": ["north", "south"], "products": {"fast": {"delay_s": 0.5, "delivery_time_s": 0.5}}}

WITH_SHARES = with_shares(EVERY_FIELD, seed=0, shares=[0.85])
"""Only a market file states these. A service takes them from its providers' qualifications."""
