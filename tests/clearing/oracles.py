"""Independent methods. They read documents as plain dicts, and share no code with the product."""

from collections import defaultdict
from datetime import datetime
from itertools import product

import cvxpy as cp
import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.stats import norm

_SERVICES = "response", "inertia", "loss_reduction"


def hours(period):
    start, end = (datetime.fromisoformat(period[key]) for key in ("start", "end"))
    return (end - start).total_seconds() / 3600


def bounds(offer):
    unit = "mws" if offer["kind"] == "inertia" else "mw"
    return offer.get(f"min_{unit}", 0), offer[f"max_{unit}"]


def given_inertia(document, period, limit):
    z = norm.ppf(document["grid"].get(f"{limit}_confidence", 0.99))
    in_demand = period.get("demand_inertia_mws", 0) - z * period.get("demand_inertia_std_mws", 0)
    return period.get("inertia_mws", 0) + max(0, in_demand)


def lots(document):
    return [
        (offer, period)
        for offer in document["offers"]
        for period in document["periods"]
        if period["id"] in offer.get("periods", [period["id"]])
    ]


def cone_limits(grid, loss, rocof_inertia, nadir_inertia, services):
    """The three limits, with one rotated cone per (volume, delay, delivery time)."""
    f0 = grid["nominal_frequency_hz"]
    rows = [rocof_inertia >= loss * f0 / (2 * grid["max_rocof_hz_per_s"])]
    delivered, lateness = 0, 0
    for volume, delay_s, ramp_s in services:
        p, w = cp.Variable(nonneg=True), cp.Variable(nonneg=True)
        rows += [p <= volume, w <= volume, cp.SOC(w + volume, cp.hstack([2 * p, w - volume]))]
        delivered += p
        lateness += delay_s * p + ramp_s * w / 2
    return [*rows, loss <= delivered, 2 * grid["max_deviation_hz"] / f0 * nadir_inertia >= lateness]


class ConeModel:
    """The market in GW with its binaries as data, solved by an interior-point method."""

    def __init__(self, document):
        self.lots = lots(document)
        self.on = cp.Parameter(len(self.lots))
        # Each lot's part of its maximum, so that MW and MW.s are alike in size.
        part = cp.Variable(len(self.lots))
        least, most = np.array([bounds(offer) for offer, _ in self.lots]).T / 1000
        volume = cp.multiply(most, part)
        rows = [part >= cp.multiply(least / most, self.on), part <= self.on]
        rows += [cp.sum(part[members]) <= 1 for members in self.groups("shared_capacity")]
        cost = np.array([offer["price"] * hours(period) for offer, period in self.lots]) @ volume
        for offer in document["offers"]:
            if offer.get("block"):
                first, *rest = (i for i, lot in enumerate(self.lots) if lot[0] is offer)
                rows += [part[i] == part[first] for i in rest]

        for period in document["periods"]:
            here = [(o, volume[i]) for i, (o, p) in enumerate(self.lots) if p is period]
            loss, shortfall = cp.Variable(nonneg=True), cp.Variable(nonneg=True)
            cost += document["rules"].get("shortfall_price", 1e4) * hours(period) * shortfall
            for name, mw in period["losses_mw"].items():
                cut = sum(v for o, v in here if o.get("loss") == name)
                rows.append(loss + shortfall + cut >= mw / 1000)
            bought = sum(v for o, v in here if o["kind"] == "inertia")
            services = [
                (v, o.get("delay_s", 0), o["delivery_time_s"])
                for o, v in here
                if o["kind"] == "response"
            ]
            rocof, nadir = (given_inertia(document, period, x) / 1000 for x in ("rocof", "nadir"))
            rows += cone_limits(document["grid"], loss, bought + rocof, bought + nadir, services)
        rows = [row for row in rows if isinstance(row, cp.Constraint)]
        self.problem = cp.Problem(cp.Minimize(cost), rows)

    def groups(self, link):
        members = defaultdict(list)
        for index, (offer, period) in enumerate(self.lots):
            if link in offer:
                members[offer["provider"], offer[link], period["id"]].append(index)
        return list(members.values())

    def keeps_links(self, on):
        state = {
            (o["provider"], o["id"], p["id"]): x for (o, p), x in zip(self.lots, on, strict=True)
        }
        return all(
            sum(on[i] for i in group) <= 1 for group in self.groups("exclusive_group")
        ) and all(
            x <= state[o["provider"], o["parent"], p["id"]]
            for (o, p), x in zip(self.lots, on, strict=True)
            if "parent" in o
        )

    def least_cost(self):
        """By brute force over every way to switch the lots on and off."""
        switches = defaultdict(list)
        for index, (offer, _) in enumerate(self.lots):
            if bounds(offer)[0] > 0 or {"parent", "exclusive_group"} & set(offer):
                switches[id(offer) if offer.get("block") else index].append(index)
        costs = []
        for choice in product((0, 1), repeat=len(switches)):
            on = np.ones(len(self.lots))
            for indices, state in zip(switches.values(), choice, strict=True):
                on[indices] = state
            if self.keeps_links(on):
                self.on.value = on
                costs.append(self.problem.solve(solver="CLARABEL") * 1000)
        return min(costs)


def assert_links_hold(document, result):
    won = {(row.offer, row.period): row.volume for row in result.awards}
    services = [(o, p["id"]) for o, p in lots(document) if o["kind"] in _SERVICES]
    accepted = _accepted(services, won)
    winners, ratios, shares = defaultdict(int), defaultdict(float), defaultdict(list)
    for offer, period in services:
        if (offer["id"], period) not in accepted:
            continue
        volume, (least, most) = won[offer["id"], period], bounds(offer)
        assert least <= volume <= most
        assert "parent" not in offer or (offer["parent"], period) in accepted
        if offer.get("block"):
            assert {won[offer["id"], id] for id in offer["periods"]} == {volume}
        if "exclusive_group" in offer:
            winners[offer["provider"], offer["exclusive_group"], period] += 1
        if "shared_capacity" in offer and most:
            ratios[offer["provider"], offer["shared_capacity"], period] += volume / most
        if "together" in offer and most:
            shares[offer["provider"], offer["together"]].append((volume, most))
    assert max(winners.values(), default=1) == 1
    assert max(ratios.values(), default=1) <= 1 + 1e-12
    for group in shares.values():  # An award has at least six decimals.
        assert max((v - 1e-6) / most for v, most in group) <= min((v + 1e-6) / m for v, m in group)


def _accepted(services, won):
    """Winners, what is joined to them, and their parents of 0 MW."""
    empty = {offer["id"] for offer, _ in services if not bounds(offer)[1]}
    joined = defaultdict(list)
    for offer, period in services:
        name = offer.get("together") or (offer["id"], offer.get("block") or period)
        joined[offer["provider"], name].append((offer, period))
    accepted = {key for key, volume in won.items() if volume}
    for _ in joined:
        for group in joined.values():
            if any((offer["id"], period) in accepted for offer, period in group):
                accepted |= {(offer["id"], period) for offer, period in group}
                accepted |= {(o["parent"], p) for o, p in group if o.get("parent") in empty}
    return accepted


def total_cost(document, result):
    """What the clearing minimises: the awards, and the shortfall at its price."""
    length = {period["id"]: hours(period) for period in document["periods"]}
    short_mwh = sum(row.shortfall_mw * length[row.period] for row in result.security)
    return result.cost + short_mwh * document["rules"].get("shortfall_price", 1e4)


def awarded(document, result, period):
    """The loss, the inertia bought and the (MW, delay, delivery time) of each response."""
    offers = {(offer["provider"], offer["id"]): offer for offer in document["offers"]}
    won = [
        (offers[a.provider, a.offer], a.volume) for a in result.awards if a.period == period["id"]
    ]
    loss = max(
        mw - sum(v for o, v in won if o.get("loss") == name)
        for name, mw in period["losses_mw"].items()
    )
    services = [
        (v, o.get("delay_s", 0), o["delivery_time_s"])
        for o, v in won
        if o["kind"] == "response" and v
    ]
    return max(loss, 0), sum(v for o, v in won if o["kind"] == "inertia"), services


def most_missing_energy(loss, services):
    """The swing equation's integral at its deepest, by the trapezium rule."""
    corners = [t + e for _, d, ramp in services for t in (d, d + ramp) for e in (0, 1e-12)]
    time = np.unique([0, *corners, *np.geomspace(1e-5, max(corners, default=1) + 1, 100_000)])
    power = sum(
        (mw * np.clip((time - d) / max(ramp, 1e-13), 0, 1) for mw, d, ramp in services), 0 * time
    )
    return cumulative_trapezoid(loss - power, time, initial=0).max()


def assert_secure(document, result):
    """What the result says is secured must be, to the precision of floating point."""
    grid, slack = document["grid"], 1 + 1e-11
    for period, row in zip(document["periods"], result.security, strict=True):
        loss, bought, services = awarded(document, result, period)
        loss = loss - row.shortfall_mw - 1e-13 * max(period["losses_mw"].values())
        rocof, nadir = (bought + given_inertia(document, period, x) for x in ("rocof", "nadir"))
        per_hz = 2 / grid["nominal_frequency_hz"]
        assert sum(mw for mw, _, _ in services) * slack >= loss
        assert rocof * per_hz * grid["max_rocof_hz_per_s"] * slack >= loss
        allowed = nadir * per_hz * grid["max_deviation_hz"]
        assert most_missing_energy(loss, services) <= allowed * slack + 1e-12 * abs(loss)
