"""The swing equation with controllers, by Euler's method. It shares no code with the product."""

from collections import defaultdict
from math import exp

import numpy as np

from tests.clearing.oracles import given_inertia

STEP_S = 0.001


def asked(product, deviation_hz):
    points = [(product.get("deadband_hz", 0), 0), *(tuple(p.values()) for p in product["curve"])]
    return np.interp(deviation_hz, *zip(*points, strict=True))


def deepest_hz(momentum, loss_mw, damping, services, duration_s=40, direction="up"):
    """`services` are pairs of a product's document and its counted MW.

    No step reads anything later than its own start, so this errs on the slow side.
    """
    x, deviations = 0.0, [0.0]
    share, lagged, started_s = ([start] * len(services) for start in (0.0, 0.0, None))
    grid_hz = np.linspace(0, 4, 40_001)
    tables = [asked(p, grid_hz).tolist() if p.get("curve") else None for p, _ in services]
    for step in range(round(duration_s / STEP_S)):
        time_s, given_mw = step * STEP_S, 0.0
        for k, (product, mw) in enumerate(services):
            delay_s, ramp_s = product.get("delay_s", 0), product.get("delivery_time_s", 0)
            if tables[k]:
                seen_hz = deviations[max(0, step - round(delay_s / STEP_S))]
                wanted = tables[k][min(round(abs(seen_hz) * 10_000), 40_000)]
                side = product.get("direction", "up")
                wanted *= -(side != direction) if seen_hz < 0 else side in (direction, "both")
            else:
                if started_s[k] is None and x >= product.get("trigger_deviation_hz", 0):
                    started_s[k] = time_s
                wanted = started_s[k] is not None and time_s >= started_s[k] + delay_s - 1e-9
            most = STEP_S / ramp_s if ramp_s else 1
            share[k] += min(max(wanted - share[k], -most), most)
            lag_s = product.get("lag_s", 0)
            lagged[k] += (share[k] - lagged[k]) * (1 - exp(-STEP_S / lag_s) if lag_s else 1)
            given_mw += mw * lagged[k]
        x += STEP_S * (loss_mw - damping * x - given_mw) / momentum
        deviations.append(x)
    return max(deviations)


def settled_mw(services, damping, deviation_hz, direction):
    def share(product):
        if product.get("direction", "up") not in (direction, "both"):
            return 0
        if product.get("curve"):
            return asked(product, deviation_hz)
        return product.get("trigger_deviation_hz", 0) <= deviation_hz

    return damping * deviation_hz + sum(mw * share(product) for product, mw in services)


def awarded_services(document, rows, direction):
    counted = defaultdict(float)
    for row in rows:
        if row.kind == "response" and row.volume:
            counted[row.product, row.delay_s, row.delivery_time_s] += row.volume
    products = [
        (document["products"][name] if name else {"delay_s": d, "delivery_time_s": ramp}, mw)
        for (name, d, ramp), mw in counted.items()
    ]
    return [
        (product, mw * product.get("counted_share", 1))
        for product, mw in products
        if product.get("direction", "up") in (direction, "both") or product.get("curve")
    ]


def assert_secure(document, result, duration_s=40):
    """Against each period's named losses, both ways, from the awards alone."""
    grid, offers = document["grid"], {offer["id"]: offer for offer in document["offers"]}
    for period in document["periods"]:
        rows = [row for row in result.awards if row.period == period["id"]]
        bought_mws = sum(row.volume for row in rows if row.kind == "inertia")
        momentum, for_rocof = (
            2 * (bought_mws + given_inertia(document, period, limit)) / grid["nominal_frequency_hz"]
            for limit in ("nadir", "rocof")
        )
        for direction, losses, limit_hz in (
            ("up", "losses_mw", grid["max_deviation_hz"]),
            ("down", "demand_losses_mw", grid.get("max_rise_hz", grid["max_deviation_hz"])),
        ):
            loss_mw = max(
                (
                    mw - sum(row.volume for row in rows if offers[row.offer].get("loss") == name)
                    for name, mw in period.get(losses, {}).items()
                ),
                default=0,
            )
            if loss_mw <= 0:
                continue
            services = awarded_services(document, rows, direction)
            damping = period.get("damping_mw_per_hz", 0)
            steady_hz = min(grid.get("max_steady_deviation_hz", limit_hz), limit_hz)
            assert loss_mw <= for_rocof * grid["max_rocof_hz_per_s"] * (1 + 1e-12)
            assert loss_mw <= settled_mw(services, damping, steady_hz, direction) * (1 + 1e-12)
            # Euler's own error is at most one step at the first rate of fall.
            error_hz = STEP_S * loss_mw / momentum
            assert (
                deepest_hz(momentum, loss_mw, damping, services, duration_s, direction)
                <= limit_hz + error_hz
            )
