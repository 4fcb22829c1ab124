"""Small instances in the format of pglib-uc, and that benchmark's own statement of their model."""

from itertools import accumulate, pairwise
from random import Random

import highspy

from freqclear.files.pglib_uc import Additions, PglibInstance, pglib_market_document


def converted(instance, **added):
    plain = dict.fromkeys(("mip_gap", "loss_mw", "inertia_constant_s", "response_share"), 0)
    limits = {"delivery_time_s": 10, "max_rocof_hz_per_s": 1, "max_deviation_hz": 0.6}
    additions = Additions(start="2027-01-11T00:00Z", **plain | limits | added)
    return pglib_market_document(PglibInstance.model_validate(instance), additions)


def random_instance(seed, hours=8):
    chance = Random(seed)
    units = {f"g{number}": _random_unit(chance) for number in range(4)}
    # A dear unit with no limits, so that most instances can be met.
    units["peak"] = _unit(0, 450, [(0, 0), (450, 90_000)], [(1, 0)], must_run=1, unit_on_t0=1)
    wind_mw = [chance.randint(0, 120) for _ in range(hours)]
    wind = {"power_output_minimum": [mw // 8 for mw in wind_mw], "power_output_maximum": wind_mw}
    return {
        "time_periods": hours,
        "demand": [
            chance.randint(330, 450) if t < 2 else chance.randint(90, 450) for t in range(hours)
        ],
        "reserves": [chance.choice([0, 40, 150]) for _ in range(hours)],
        "thermal_generators": units,
        "renewable_generators": {"wind": wind},
    }


def _random_unit(chance):
    least = chance.choice([0, 20, 35])
    most, down_h, is_on = (
        least + chance.choice([30, 90]),
        chance.randint(1, 3),
        chance.random() < 0.5,
    )
    slopes = sorted(chance.randint(10, 90) for _ in range(3))
    third_mw = (most - least) / 3
    costs = accumulate((slope * third_mw for slope in slopes), initial=chance.randint(0, 1500))
    lags_h = accumulate([down_h, chance.randint(1, 2), chance.randint(1, 3)])
    return _unit(
        least,
        most,
        [(least + place * third_mw, cost) for place, cost in enumerate(costs)],
        zip(lags_h, sorted(chance.randint(0, 2500) for _ in range(3)), strict=True),
        **{f"ramp_{way}_limit": chance.choice([12, 25, 200]) for way in ("up", "down")},
        **{f"ramp_{e}_limit": least + chance.choice([0, 18, 200]) for e in ("startup", "shutdown")},
        must_run=int(is_on and chance.random() < 0.2),
        time_up_minimum=chance.randint(1, 4),
        time_down_minimum=down_h,
        unit_on_t0=int(is_on),
        power_output_t0=is_on * chance.randint(least, most),
        **{"time_up_t0" if is_on else "time_down_t0": chance.randint(1, 4)},
    )


def _unit(least, most, points, starts, **fields):
    return {
        "power_output_minimum": least,
        "power_output_maximum": most,
        "piecewise_production": [{"mw": mw, "cost": cost} for mw, cost in points],
        "startup": [{"lag": lag, "cost": cost} for lag, cost in starts],
        **{f"ramp_{each}_limit": most for each in ("up", "down", "startup", "shutdown")},
        **{"time_up_minimum": 1, "time_down_minimum": 1, "time_up_t0": 1, "time_down_t0": 0},
        "power_output_t0": least,
    } | fields


def least_cost(instance):
    """None if the instance cannot be met."""
    highs, hours = highspy.Highs(), range(instance["time_periods"])
    highs.silent()
    highs.setOptionValue("mip_rel_gap", 0)
    units = [_add_unit(highs, unit, hours) for unit in instance["thermal_generators"].values()]
    for t in hours:
        renewable = sum(
            highs.addVariable(each["power_output_minimum"][t], each["power_output_maximum"][t])
            for each in instance["renewable_generators"].values()
        )
        highs.addConstr(sum(output[t] for output, _ in units) + renewable == instance["demand"][t])
        highs.addConstr(sum(reserve[t] for _, reserve in units) >= instance["reserves"][t])
    highs.run()
    is_met = highs.getModelStatus() == highspy.HighsModelStatus.kOptimal
    return highs.getObjectiveValue() if is_met else None


def _add_unit(highs, unit, hours):
    """`p` is output above the minimum, `r` reserve, and `u`, `v`, `w` are on, start and stop."""
    least, most, require = (
        unit["power_output_minimum"],
        unit["power_output_maximum"],
        highs.addConstr,
    )
    u, v, w = ({t: highs.addBinary() for t in hours} for _ in range(3))
    r, p = {t: highs.addVariable() for t in hours}, {}
    u[-1] = was_on = unit["unit_on_t0"]
    p[-1] = was_on * (unit["power_output_t0"] - least)
    up_h, down_h = unit["time_up_minimum"], unit["time_down_minimum"]
    held_h = up_h - unit["time_up_t0"] if was_on else down_h - unit["time_down_t0"]
    for t in hours:
        points = unit["piecewise_production"]
        weights = [highs.addVariable(obj=point["cost"]) for point in points]
        require(sum(weights) == u[t])
        p[t] = sum(a * (point["mw"] - least) for a, point in zip(weights, points, strict=True))
        require(u[t] - u[t - 1] == v[t] - w[t])
        require(u[t] >= unit["must_run"])
        if t < held_h:
            require(u[t] == was_on)
        require(sum(v[s] for s in hours if t - up_h < s <= t) <= u[t])
        require(sum(w[s] for s in hours if t - down_h < s <= t) <= 1 - u[t])

        kinds = [highs.addVariable(obj=each["cost"]) for each in unit["startup"]]
        require(sum(kinds) == v[t])
        for kind, (this, colder) in zip(kinds, pairwise(unit["startup"]), strict=False):
            stops = sum(w[s] for s in hours if this["lag"] <= t - s < colder["lag"])
            require(kind <= stops + (not was_on and t + unit["time_down_t0"] < colder["lag"]))

        require(
            p[t] + r[t] <= (most - least) * u[t] - max(most - unit["ramp_startup_limit"], 0) * v[t]
        )
        stopping = max(most - unit["ramp_shutdown_limit"], 0) * w[t]
        require(stopping + p[t - 1] + r.get(t - 1, 0) <= (most - least) * u[t - 1])
        require(p[t] + r[t] - p[t - 1] <= unit["ramp_up_limit"])
        require(p[t - 1] - p[t] <= unit["ramp_down_limit"])
    return {t: p[t] + least * u[t] for t in hours}, r
