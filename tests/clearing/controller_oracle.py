"""The swing equation with controllers, by Euler's method. It shares no code with the product."""

from collections import defaultdict

import numpy as np
from numba import njit

from tests.clearing.oracles import given_inertia

STEP_S, EVENT_S, LATE_S = 0.0005, 400, 120
# Curves are looked up in a table of this many points, from -10 Hz to 10 Hz.
POINTS = 200_001


def answers(product, direction):
    return product.get("direction", "up") in (direction, "both")


def stops(product):
    return (product.get("sustain_s") or 600) < 600


def follows_frequency(product):
    return bool(product.get("curve") or product.get("trigger_deviation_hz"))


def asked(product, deviation_hz):
    points = [(product.get("deadband_hz", 0), 0), *(tuple(p.values()) for p in product["curve"])]
    return np.interp(deviation_hz, *zip(*points, strict=True))


def deviations_hz(momentum, loss_mw, damping, services, duration_s, direction="up", start_hz=0.0):
    """From nominal, at every step. `services` are pairs of a product's document and counted MW."""
    other, grid_hz = "down" if direction == "up" else "up", np.linspace(-10, 10, POINTS)
    laws, tables = [], [np.zeros(POINTS)]
    for product, mw in services:
        times = [product.get(name, 0) for name in ("delay_s", "delivery_time_s", "lag_s")]
        stop_s = times[0] + times[1] + product["sustain_s"] if stops(product) else np.inf
        if product.get("curve"):
            sides = answers(product, direction) * asked(product, grid_hz)
            tables.append(sides - answers(product, other) * asked(product, -grid_hz))
            laws.append((mw, *times, stop_s, 0, len(tables) - 1))
            continue
        trigger_hz = product.get("trigger_deviation_hz") or 0
        if answers(product, direction):
            laws.append((mw, *times, stop_s, trigger_hz, 0))
        if answers(product, other) and trigger_hz:
            laws.append((-mw, *times, stop_s, -trigger_hz, 0))
    laws, steps = np.array(laws, float).reshape(-1, 7), round(duration_s / STEP_S)
    figures = map(float, (momentum, loss_mw, damping, start_hz))
    return _euler(*figures, laws, np.array(tables), steps)


@njit
def _euler(momentum, loss_mw, damping, start_hz, laws, tables, steps):
    """No step reads anything later than its own start, so this errs on the slow side."""
    x, count = np.full(steps + 1, start_hz), len(laws)
    share, lagged, before = np.zeros(count), np.zeros(count), np.zeros(count)
    started_s, closes = np.full(count, np.inf), np.ones(count)
    for k in range(count):
        trigger_hz, table = laws[k, 5], int(laws[k, 6])
        if table:
            share[k] = lagged[k] = before[k] = tables[table, round((start_hz + 10) * 10_000)]
        if table or not trigger_hz:
            started_s[k] = 0.0
        if laws[k, 3]:
            closes[k] = 1 - np.exp(-STEP_S / laws[k, 3])
    for step in range(steps):
        time_s, given_mw, of_ramps_mw = step * STEP_S, 0.0, 0.0
        for k in range(count):
            mw, delay_s, ramp_s, stop_s = laws[k, 0], laws[k, 1], laws[k, 2], laws[k, 4]
            trigger_hz, table = laws[k, 5], int(laws[k, 6])
            if table:
                seen_hz = x[max(0, step - round(delay_s / STEP_S))]
                wanted = tables[table, round((min(max(seen_hz, -10), 10) + 10) * 10_000)]
            elif trigger_hz and start_hz / trigger_hz >= 1:
                continue  # It tripped before the fault.
            else:
                if started_s[k] == np.inf and x[step] / trigger_hz >= 1:
                    started_s[k] = time_s
                wanted = 1.0 * (time_s >= started_s[k] + delay_s - 1e-9)
            most = STEP_S / ramp_s if ramp_s else 2.0
            share[k] += min(max(wanted - share[k], -most), most)
            lagged[k] += (share[k] - lagged[k]) * closes[k]
            power_mw = mw * (lagged[k] * (time_s < started_s[k] + stop_s) - before[k])
            given_mw += power_mw
            of_ramps_mw += 0.0 if table or trigger_hz else power_mw
        lacking_mw = loss_mw - damping * (x[step] - start_hz) - given_mw
        x[step + 1] = x[step] + STEP_S * lacking_mw / momentum
        if x[step + 1] < start_hz:  # Ramps back off.
            x[step + 1] = min(start_hz, x[step + 1] + STEP_S * of_ramps_mw / momentum)
    return x


def deepest_hz(momentum, loss_mw, damping, services, duration_s=40, direction="up"):
    return deviations_hz(momentum, loss_mw, damping, services, duration_s, direction).max()


def settled_mw(services, damping, start_hz, deviation_hz, direction):
    def share(product):
        if not answers(product, direction):
            return 0
        if product.get("curve"):
            return asked(product, deviation_hz) * (not stops(product)) - asked(product, start_hz)
        trigger_hz = product.get("trigger_deviation_hz")
        return not stops(product) and (not trigger_hz or start_hz < trigger_hz <= deviation_hz)

    return damping * (deviation_hz - start_hz) + sum(mw * share(each) for each, mw in services)


def awarded_services(document, rows):
    counted = defaultdict(float)
    for row in rows:
        if row.kind == "response" and row.volume and row.delivery_time_s is not None:
            counted[row.product, row.delay_s, row.delivery_time_s] += row.volume
    products = [
        (document["products"][name] if name else {"delay_s": d, "delivery_time_s": ramp}, mw)
        for (name, d, ramp), mw in counted.items()
    ]
    return [(product, mw * product.get("counted_share", 1)) for product, mw in products]


def broken_limits(grid, momentum, loss_mw, damping, services, direction="up"):
    """Of one loss, over the whole event, from a start on either side."""
    limit_hz = grid["max_deviation_hz"]
    limit_hz, other_hz = (limit_hz, grid.get("max_rise_hz", limit_hz))[
        :: 1 if direction == "up" else -1
    ]
    steady_hz, other_steady_hz = (
        min(grid.get("max_steady_deviation_hz", hz), hz) for hz in (limit_hz, other_hz)
    )
    start_hz, broken = grid.get("start_deviation_hz", 0), set()
    if loss_mw > settled_mw(services, damping, start_hz, steady_hz, direction) * (1 + 1e-12):
        broken.add("steady_state")
    may_swing = any(
        answers(each, direction) and (follows_frequency(each) or stops(each))
        for each, _ in services
    )
    # Euler's own error is a step or two at the first rate of fall.
    error_hz = 2 * STEP_S * loss_mw / momentum
    for from_hz in {start_hz, -start_hz}:
        x = deviations_hz(momentum, loss_mw, damping, services, EVENT_S, direction, from_hz)
        late = x[round(LATE_S / STEP_S) :]
        excess_hz = {
            "nadir": x.max() - limit_hz,
            "overshoot": -x.min() - other_hz,
            "late_swing": max(late.max() - steady_hz, -late.min() - other_steady_hz) * may_swing,
        }
        broken |= {limit for limit, hz in excess_hz.items() if hz > error_hz}
    return broken


def assert_secure(document, result):
    """Against every named loss both ways, and each credible unit's trip, from the awards alone."""
    grid, offers = document["grid"], {offer["id"]: offer for offer in document["offers"]}
    for period in document["periods"]:
        rows = [row for row in result.awards if row.period == period["id"]]
        faults = [
            (
                direction,
                mw - sum(x.volume for x in rows if offers[x.offer].get("loss") == name),
                rows,
            )
            for direction, losses in (("up", "losses_mw"), ("down", "demand_losses_mw"))
            for name, mw in period.get(losses, {}).items()
        ]
        faults += [
            ("up", row.volume, [each for each in rows if each.offer != row.offer])
            for row in rows
            if row.kind == "energy" and offers[row.offer].get("credible_loss")
        ]
        for direction, loss_mw, left in faults:
            if loss_mw <= 0:
                continue
            bought_mws = sum(row.volume for row in left if row.kind == "inertia")
            momentum, for_rocof = (
                2 * (bought_mws + given_inertia(document, period, x)) / grid["nominal_frequency_hz"]
                for x in ("nadir", "rocof")
            )
            assert loss_mw <= for_rocof * grid["max_rocof_hz_per_s"] * (1 + 1e-12)
            services, damping = awarded_services(document, left), period.get("damping_mw_per_hz", 0)
            broken = broken_limits(grid, momentum, loss_mw, damping, services, direction)
            assert not broken, (period["id"], direction, loss_mw, broken)
