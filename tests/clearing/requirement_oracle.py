"""Brute force for books of requirements. It shares no code with the product."""

from collections import defaultdict
from itertools import product
from math import inf

import numpy as np
from scipy.optimize import linprog

from tests.clearing.oracles import bounds, hours, lots


class Demand:
    """One requirement in one period."""

    def __init__(self, document, requirement, period, all_lots):
        def bound(side, otherwise):
            figure = requirement.get(f"{side}_mw", requirement.get(f"{side}_mws", otherwise))
            return figure[period["id"]] if isinstance(figure, dict) else figure

        def weight(offer):
            if "zones" in requirement and offer.get("zone") not in requirement["zones"]:
                return 0
            if requirement.get("kind") == "inertia":
                return offer["kind"] == "inertia"
            products = requirement["products"]
            products = products if isinstance(products, dict) else dict.fromkeys(products, 1)
            return products.get(offer.get("product"), 0)

        self.hours, self.has_minimum = hours(period), bound("min", None) is not None
        steps = requirement.get("steps", [])
        self.steps = [(s.get("max_mw", s.get("max_mws")), s["price"]) for s in steps]
        self.least = bound("min", 0 if steps else -inf)
        last_step = self.least + sum(size for size, _ in self.steps) if steps else inf
        self.most = min(bound("max", inf), last_step)
        self.penalty = requirement.get("shortfall_price", 10_000)
        self.weights = np.array([weight(o) * (p is period) for o, p in all_lots], float)

    def cost(self, volume):
        """The penalty for a shortfall, less the value of the steps that are bought."""
        if volume > self.most + 1e-6 or (volume < self.least - 1e-6 and not self.has_minimum):
            return inf
        cost, left = self.penalty * max(0, self.least - volume), max(0, volume - self.least)
        for size, price in sorted(self.steps, key=lambda step: -step[1]):
            cost, left = cost - price * min(size, left), max(0, left - size)
        return cost * self.hours


class Book:
    """Lots that must win the same share of their maximums are one decision."""

    def __init__(self, document):
        self.lots = lots(document)
        self.least, self.most = np.array([bounds(offer) for offer, _ in self.lots], float).T
        self.hours = np.array([hours(period) for _, period in self.lots])
        self.cost = self.hours * [offer["price"] for offer, _ in self.lots]
        self.demands = [
            Demand(document, each, period, self.lots)
            for each in document["requirements"]
            for period in document["periods"]
            if period["id"] in each.get("periods", [period["id"]])
        ]
        self.is_whole = "volume_step_mw" in document["rules"]
        self.decisions = self._groups(
            lambda o, p: o.get("together") or (o["id"], o.get("block") or p["id"])
        )
        self.exclusive, self.shared = (
            self._groups(lambda o, p, link=link: link in o and (o[link], p["id"]))
            for link in ("exclusive_group", "shared_capacity")
        )
        self.members = np.array([np.isin(range(len(self.lots)), d) for d in self.decisions]).T
        place = {(o["id"], p["id"]): at for at, (o, p) in enumerate(self.lots)}
        self.parent = {
            at: place[o["parent"], p["id"]] for at, (o, p) in enumerate(self.lots) if "parent" in o
        }

    def _groups(self, key):
        groups = defaultdict(list)
        for at, (offer, period) in enumerate(self.lots):
            if name := key(offer, period):
                groups[offer["provider"], name].append(at)
        return list(groups.values())

    def volumes(self, result, field="volume"):
        won = {(row.offer, row.period): getattr(row, field) for row in result.awards}
        return np.array([won[offer["id"], period["id"]] for offer, period in self.lots])

    def net_cost(self, volume):
        return self.cost @ volume + sum(each.cost(each.weights @ volume) for each in self.demands)

    def least_net_cost(self):
        """Over every way to switch the decisions on and off."""
        best = inf
        for choice in product((0, 1), repeat=len(self.decisions)):
            on = self.members @ choice
            is_allowed = all(on[child] <= on[parent] for child, parent in self.parent.items())
            if is_allowed and all(on[group].sum() <= 1 for group in self.exclusive):
                shares = [
                    (max(self.least[own] / self.most[own].clip(min=1e-9)) * is_on, is_on)
                    for own, is_on in zip(self.decisions, choice, strict=True)
                ]
                best = min(best, self._in_whole_mw(shares) if self.is_whole else self._lp(shares))
        return best

    def _in_whole_mw(self, shares):
        """Try every whole volume of each decision's largest lot."""
        largest = [max(1, int(self.most[own].max())) for own in self.decisions]
        options = [
            [n / mw for n in range(mw + 1) if least - 1e-9 <= n / mw <= most]
            for mw, (least, most) in zip(largest, shares, strict=True)
        ]
        best = inf
        for choice in product(*options):
            share = self.members @ choice * (self.most > 0)
            volume = share * self.most
            fits = all(share[group].sum() <= 1 + 1e-9 for group in self.shared)
            if fits and abs(volume - volume.round()).max() < 1e-9:
                best = min(best, self.net_cost(volume))
        return best

    def _lp(self, shares):
        """The columns are each decision's share, and each demand's shortfall and steps."""
        volume = self.members * self.most[:, None]
        cost, limits = [*self.cost @ volume], list(shares)
        rows = [(dict(enumerate((volume[group] > 0).sum(axis=0))), 1) for group in self.shared]
        for each in self.demands:
            row = dict(enumerate(each.weights @ volume))
            rows += [(dict(row), each.most)] if each.most < inf else []
            if each.least == -inf:
                continue
            columns = [(1, each.penalty, None if each.has_minimum else 0)]
            for sign, price, size in columns + [(-1, -price, mw) for mw, price in each.steps]:
                row[len(cost)] = sign
                cost.append(price * each.hours)
                limits.append((0, size))
            rows.append(({at: -x for at, x in row.items()}, -each.least))
            rows += [(row, each.least)] if each.steps else []
        matrix = [[row.get(at, 0) for at in range(len(cost))] for row, _ in rows]
        found = linprog(cost, matrix, [limit for _, limit in rows], bounds=limits)
        return found.fun if found.success else inf

    def winners(self, volume):
        """Sets of lots that must each break even: whole families, then children without parents."""
        won = {at for at, own in enumerate(self.decisions) if volume[own].any()}
        decision = self.members.argmax(axis=1)
        links = {(decision[child], decision[parent]) for child, parent in self.parent.items()}
        for _ in self.decisions:
            won |= {parent for child, parent in links if child in won}
        for _ in self.decisions:
            links = {(a, b) for a, b in links if a != b and {a, b} <= won}
            family = {at: {at} for at in won}
            for child, parent in links:
                family |= dict.fromkeys(joined := family[child] | family[parent], joined)
            yield from (np.isin(decision, list(each)) for each in family.values())
            won = {child for child, _ in links}

    def least_payment(self, volume):
        """By the two linear programs of the uniform rule. None if some winner must lose."""
        levers, slack = [], []
        for each in self.demands:
            for sign, bound in ((1, each.least), (-1, each.most)):
                if abs(bound) < inf:
                    levers.append(sign * each.weights)
                    room = max(0, sign * (each.weights @ volume - bound))
                    slack.append(0 if each.steps or room < 1e-4 else room * each.hours)
        pay = (np.array(levers) * volume * self.hours).T
        winners = [np.zeros(len(volume)), *self.winners(volume)]
        rows, limits = -(np.array(winners) @ pay), -(np.array(winners) @ (self.cost * volume))
        first = linprog(slack, rows, limits)
        if not first.success:
            return None
        return linprog(pay.sum(axis=0), [*rows, slack], [*limits, first.fun + 1e-9]).fun
