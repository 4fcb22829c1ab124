"""An energy market with every unit modelled alone, and a cone for each service and fault."""

import cvxpy as cp
import numpy as np

from tests.clearing.oracles import cone_limits, given_inertia, hours, most_missing_energy


def can_trip(document, period):
    """The ids of the plant whose own trip is a loss to secure. No market here reduces a loss."""
    offers = [o for o in document["offers"] if period["id"] in o.get("periods", [period["id"]])]
    declared = [o for o in offers if o.get("credible_loss")]
    secured_mw = [mw for mw in period["losses_mw"].values() if mw]
    secured_mw += [o.get("min_mw", 0) * o.get("must_run", False) for o in declared]
    units = [o for o in offers if o["kind"] in ("generator", "storage") and not o.get("aggregate")]
    larger = [o for o in units if o["max_mw"] > max(secured_mw, default=np.inf)]
    return {o["id"] for o in declared + larger}


class UnitByUnit:
    """For equal periods, and offers that are made in all of them."""

    def __init__(self, document):
        self.count, self.h = len(document["periods"]), hours(document["periods"][0])
        self.rows, self.cost, self.units = [], 0, []
        for offer in document["offers"]:
            for index in range(offer.get("units", 1)):
                parts = getattr(self, offer["kind"])(offer, index)
                zero = np.zeros(self.count)
                self.units.append((offer, {"mw": zero, "mws": zero, "response": None} | parts))

        for t, period in enumerate(document["periods"]):
            unserved, shortfall = cp.Variable(nonneg=True), cp.Variable(nonneg=True)
            self.cost += (30_000 * unserved + 10_000 * shortfall) * self.h
            supply = sum(parts["mw"][t] for _, parts in self.units)
            self.rows.append(supply + unserved == period["demand_mw"])
            credible = can_trip(document, period)
            trips = [(p["mw"][t], p) for o, p in self.units if o["id"] in credible]
            for loss, tripped in [(max(period["losses_mw"].values()), None), *trips]:
                left = [parts for _, parts in self.units if parts is not tripped]
                mws = given_inertia(document, period, "nadir") + sum(p["mws"][t] for p in left)
                services = [(p["response"][t], *p["shape"]) for p in left if "shape" in p]
                self.rows += cone_limits(document["grid"], loss - shortfall, mws, mws, services)

    def least_cost(self):
        # On cones, SCIP may never close the last millionth.
        problem = cp.Problem(cp.Minimize(self.cost), self.rows)
        return problem.solve(solver="SCIP", scip_params={"limits/gap": 2e-6, "limits/time": 60})

    def bought(self, most, price):
        volume = cp.Variable(self.count, nonneg=True)
        self.rows.append(volume <= most)
        self.cost += price * self.h * cp.sum(volume)
        return volume

    def response(self, offer, _):
        shape = offer.get("delay_s", 0), offer["delivery_time_s"]
        return {"response": self.bought(offer["max_mw"], offer["price"]), "shape": shape}

    def inertia(self, offer, _):
        return {"mws": self.bought(offer["max_mws"], offer["price"])}

    def renewable(self, offer, _):
        return {"mw": self.bought(np.array(list(offer["available_mw"].values())), offer["price"])}

    def storage(self, offer, _):
        charges, most = cp.Variable(self.count, boolean=True), offer["max_mw"]
        out, into = (
            self.bought(most * (1 - charges), offer["price"]),
            self.bought(most * charges, 0),
        )
        parts = self.response(offer["response"], 0)
        gained = self.h * (offer["efficiency"] * into - out)
        at_end = offer["initial_mwh"] + cp.cumsum(gained)
        self.rows += [at_end <= offer["energy_mwh"], out - into + parts["response"] <= most]
        backed = offer.get("min_mwh", 0) + parts["response"] / 4
        self.rows += [at_end >= backed, at_end - gained >= backed]
        self.rows.append(at_end[-1] >= offer.get("final_mwh", 0))
        self.cost -= offer.get("final_price", 0) * cp.sum(gained)
        return parts | {"mw": out - into}

    def generator(self, offer, index):
        if offer.get("must_run"):
            return {"mw": self.bought(offer["max_mw"], offer["price"])}
        on, least, most = cp.Variable(self.count, boolean=True), offer["min_mw"], offer["max_mw"]
        mw, parts = self.bought(most * on, offer["price"]), self.response(offer["response"], 0)
        self.rows += [mw >= least * on, mw + parts["response"] <= most * on]
        self.cost += offer["no_load_cost"] * self.h * cp.sum(on)
        ramp = offer.get("ramp_mw_per_h", 1e4) * self.h
        edge = max(ramp, least) - ramp
        for t in range(self.count):
            before = on[t - 1] if t else int(index < offer["initially_on"])
            self.cost += offer["start_cost"] * cp.pos(on[t] - before)
            if t * self.h < offer["start_time_h"]:
                self.rows.append(on[t] <= before)
            for later in range(t + 1, self.count):
                if (later - t) * self.h < offer["min_up_h"]:
                    self.rows.append(on[later] >= on[t] - before)
                if (later - t) * self.h < max(offer["min_down_h"], offer["start_time_h"]):
                    self.rows.append(1 - on[later] >= before - on[t])
            if t:
                self.rows.append(mw[t] - mw[t - 1] <= ramp + edge * (1 - before))
                self.rows.append(mw[t - 1] - mw[t] <= ramp + edge * (1 - on[t]))
            elif not before:
                self.rows.append(mw[0] <= ramp + edge)
        return parts | {"mw": mw, "mws": offer["inertia_constant_s"] * most * on}


def assert_every_trip_secure(document, result):
    """By numerical integration, from the published rows alone."""
    grid, slack = document["grid"], 1 + 1e-9
    for period in document["periods"]:
        credible = can_trip(document, period)
        rows = [row for row in result.awards if row.period == period["id"] and row.volume]
        trips = [(None, {"energy": max(period["losses_mw"].values(), default=0)})]
        for cluster in result.commitment:
            if cluster.period == period["id"] and cluster.offer in credible and cluster.units_on:
                mean = {
                    r.kind: r.volume / cluster.units_on for r in rows if r.offer == cluster.offer
                }
                units = [
                    {"energy": u.energy_mw, "response": u.response_mw}
                    for u in cluster.by_unit
                    if u.on
                ]
                trips += [(cluster.offer, mean | unit) for unit in units or [{}]]
        for id in credible - {cluster.offer for cluster in result.commitment}:
            trips.append((id, {row.kind: max(row.volume, 0) for row in rows if row.offer == id}))
        for tripped, gave in trips:
            loss = gave.get("energy", 0)
            left = [(r, r.volume - (r.offer == tripped) * gave.get(r.kind, 0)) for r in rows]
            mws = period["inertia_mws"] + sum(v for r, v in left if r.kind == "inertia")
            services = [(v, r.delay_s, r.delivery_time_s) for r, v in left if r.kind == "response"]
            per_hz = 2 * mws / grid["nominal_frequency_hz"] * slack
            assert sum(mw for mw, _, _ in services) * slack >= loss
            assert per_hz * grid["max_rocof_hz_per_s"] >= loss
            assert per_hz * grid["max_deviation_hz"] >= most_missing_energy(loss, services)
