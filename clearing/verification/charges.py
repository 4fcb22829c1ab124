"""Check who pays, with sums that share no code with settlement.

The losses come from the market's own model, and the worth of each good from the published duals.
Where security puts no price on a good, its cost may go to any payer that the good serves.
"""

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from math import fsum, isclose

import numpy as np

from clearing.documents.market import Market
from clearing.documents.products import Direction, Good, product_definition
from clearing.documents.result import Charge, Result
from clearing.documents.service_offers import ServiceOffer
from clearing.model.arrays import Floats, Objects, factorize, first_indices, sum_by
from clearing.model.constraint import Valuation
from clearing.model.published_result import PublishedPeriods, PublishedSales
from clearing.model.sales import Awards
from clearing.model.subproblem import Subproblem
from clearing.physics.contingency import inertia_per_loss_s, usable_inertia_share

_CENT = 0.01
# A part of a price is known to this fraction, and a long sum of floats to the second.
_WORTH_TOLERANCE, _SUM_TOLERANCE = 1e-5, 1e-11
# Who pays: the losses in one direction, or with `None` the operator.
_PAYERS: dict[Direction | None, str] = {
    "up": "the losses of supply",
    "down": "the losses of demand",
    None: "the operator",
}

_Losses = dict[tuple[str | None, str | None, Direction | None], Counter[float]]
"""How many units of each size in MW each loss has, by provider, name and direction."""


@dataclass(frozen=True)
class ChargeCheck:
    """Checks the charges of one subproblem, whose awards and prices are known to be right."""

    subproblem: Subproblem
    awards: Awards
    periods: PublishedPeriods
    sold: PublishedSales
    of_security: Sequence[Valuation]
    of_others: Sequence[Valuation]

    def problems(self, charges: Mapping[str, Sequence[Charge]]) -> Iterator[str]:
        """Check each period's rows, which `charges` has by period id."""
        sales, horizon = self.subproblem.sales, self.subproblem.horizon
        won = first_indices(sales.row)
        won = won[(self.sold.volume[won] != 0) & ~sales.is_kind("energy")[won]]
        payment = self.sold.awards["payment"][self.sold.row[won]].astype(float)
        paid = sum_by(sales.total[won], payment, len(sales.totals))
        lines = np.bincount(sales.period[won], minlength=len(horizon))
        for at, losses in enumerate(self._list_losses()):
            period_id = horizon.periods[at].id
            rows = charges.get(period_id, ())
            own = np.flatnonzero((sales.totals.period == at) & (paid != 0)).tolist()
            costs = {sales.totals.goods[total]: float(paid[total]) for total in own}
            found = list(_check_rows(rows, losses)) or [
                *_check_runway(rows, losses),
                *self._check_payers(at, rows, losses, costs, int(lines[at])),
            ]
            yield from (f"period {period_id!r}: {each}" for each in found)

    def _list_losses(self) -> list[_Losses]:
        sales, periods = self.subproblem.sales, self.subproblem.horizon.periods
        losses: list[_Losses] = [
            {(None, name, "up"): Counter([mw]) for name, mw in period.losses_mw.items()}
            | {(None, name, "down"): Counter([mw]) for name, mw in period.demand_losses_mw.items()}
            for period in periods
        ]
        runs = np.flatnonzero(sales.can_trip & sales.is_kind("energy") & (self.sold.volume != 0))
        for sale, key in zip(runs.tolist(), self.sold.keys(runs), strict=True):
            if self.periods.unrecorded and key not in self.sold.commitment:
                continue  # Results of the first releases marked only generators as credible.
            at, mw, units = sales.period[sale], self.awards.volume[sale], int(self.awards.on[sale])
            direction: Direction = "down" if mw < 0 else "up"
            side = self.periods.security[at].rise if mw < 0 else self.periods.security[at]
            if side and (side.loss_mw or any(periods[at].losses_met_by(direction).values())):
                own = losses[at].setdefault((*key[:2], direction), Counter())
                own += Counter({abs(mw) / max(units, 1): max(units, bool(mw))})
        return losses

    def _check_payers(
        self,
        period: int,
        rows: Sequence[Charge],
        losses: _Losses,
        costs: Mapping[Good, float],
        lines: int,
    ) -> Iterator[str]:
        """Check what each payer bears of the payments. Each line and row is within a cent."""
        gross = fsum(map(abs, costs.values()))
        rounding = _CENT * (lines + len(rows)) + _SUM_TOLERANCE * gross
        charged, due = fsum(row.amount - row.make_whole for row in rows), fsum(costs.values())
        if abs(charged - due) > rounding:
            yield f"its charges are {charged:.2f} without make-whole, but it pays {due:.2f}"
            return
        directions = {direction for (*_, direction), mw in losses.items() if direction and any(mw)}
        bounds = np.zeros((len(_PAYERS), 2))
        for good, cost in costs.items():
            bounds += np.sort(cost * self._share_bounds(period, good, directions))
            if not self._has_true_worth_to_rise(period, good):
                yield "the rise's part of a price is not what the fall leaves"
        tolerance = rounding + _WORTH_TOLERANCE * gross
        for (payer, name), (least, most) in zip(_PAYERS.items(), bounds, strict=True):
            own = fsum(row.amount - row.make_whole for row in rows if row.direction == payer)
            if not least - tolerance <= own <= most + tolerance:
                yield f"the charge of {own:.2f} to {name} is not what the goods are worth there"

    def _share_bounds(self, period: int, good: Good, directions: set[Direction]) -> Floats:
        """Return the least and the most share of a good's cost, for each of `_PAYERS`."""
        horizon = self.subproblem.horizon
        if horizon.terms.rules.security == "report" or not directions:
            return np.array([[0.0, 0.0], [0.0, 0.0], [1.0, 1.0]])
        to_security = sum(each.price(period, good) for each in self.of_security)
        required = sum(each.price(period, good) for each in self.of_others)
        to_rise = self._worth_to_rise(period, good, to_security)
        if to_rise is not None:
            parts = np.array([to_security - to_rise, to_rise, required])
            noise = _WORTH_TOLERANCE * abs(parts).max() + self._price_noise(period, good)
            price = parts.sum()
            parts = (np.sign(price) * parts).clip(min=0)
            parts *= [payer is None or payer in directions for payer in _PAYERS]
            if min(abs(price), parts.sum() if price < 0 else parts[:2].max()) > noise:
                doubt = 2 * self._price_noise(period, good)
                return np.asarray((parts[:, None] + [-doubt, doubt]) / parts.sum())
        served = {each for each in directions if self._serves(period, good, each)}
        if good.product and self.periods.prices[period].step_prices:
            served = directions  # In a simulated swing, a controller acts on an overshoot too.
        index, period_id = horizon.catalogue.requirements, horizon.periods[period].id
        is_required = (good.counts_as or good.kind == "inertia") and index.weights(
            good.counts_as, good.zone, period_id
        )
        payers = {*served, None} if is_required else served or directions
        return np.array([[payers == {each}, each in payers] for each in _PAYERS], float)

    def _serves(self, period: int, good: Good, direction: Direction) -> bool:
        horizon = self.subproblem.horizon
        if good.shape:
            return product_definition(good, horizon.terms.products).answers(direction)
        return good.kind == "inertia" or good.loss in horizon.periods[period].losses_met_by(
            direction
        )

    def _worth_to_rise(self, period: int, good: Good, to_security: float) -> float | None:
        """Return None if the result is of an earlier release, which did not publish it."""
        prices = self.periods.prices[period]
        if good.loss or prices.demand_loss is None:
            return to_security * self._serves(period, good, "down") * bool(good.loss)
        if prices.rise is None:
            return None
        is_inertia = good.kind == "inertia"
        return prices.rise.inertia if is_inertia else prices.rise.products.get(good.product, 0.0)

    def _has_true_worth_to_rise(self, period: int, good: Good) -> bool:
        """Where the fall has a closed form, its duals give the rest of each price."""
        prices, terms = self.periods.prices[period], self.subproblem.horizon.terms
        if prices.rise is None or prices.step_prices or good.loss:
            return True
        to_fall = 0.0
        if good.kind == "inertia":
            rho = prices.loss - sum(each.instant for each in prices.response_values)
            mu = sum(each.lost_per_s for each in prices.response_values)
            to_fall = rho / inertia_per_loss_s(terms.grid) + mu * usable_inertia_share(
                terms.grid, "up"
            )
        elif good.shape and self._serves(period, good, "up"):
            share = product_definition(good, terms.products).counted_share
            to_fall = share * prices.response_price(*good.shape)
        to_security = sum(each.price(period, good) for each in self.of_security)
        to_rise = self._worth_to_rise(period, good, to_security) or 0.0
        noise = self._price_noise(period, good)
        return isclose(to_fall + to_rise, to_security, rel_tol=_WORTH_TOLERANCE, abs_tol=noise)

    def _price_noise(self, period: int, good: Good) -> float:
        """Return how far a part of a price may be off, as it is found from rounded duals."""
        valuations = *self.of_security, *self.of_others
        return self.periods.price_noise + sum(each.tolerance(period, good) for each in valuations)


def _check_rows(rows: Sequence[Charge], losses: _Losses) -> Iterator[str]:
    """Check that each loss has one row, with its size, and that amounts are in whole cents."""
    found = Counter((row.provider, row.loss, row.direction) for row in rows)
    expected = Counter(losses.keys())
    for _, name, _ in expected - found:
        yield f"loss {name!r} has no charge"
    for _, name, _ in found - expected - Counter([(None, None, None)]):
        yield f"the charge to {repr(name) if name else 'the operator'} should not be there"
    for row in rows:
        units_mw = losses.get((row.provider, row.loss, row.direction), Counter())
        has_size = isclose(row.loss_mw or 0.0, max(units_mw, default=0.0))
        if not has_size or row.units != (units_mw.total() if row.provider else None):
            yield f"the charge to {row.loss!r} misstates the size of its loss"
        if any(round(amount, 2) != amount for amount in (row.amount, row.make_whole)):
            yield f"the charge to {row.loss!r} is not in whole cents"


def _check_runway(rows: Sequence[Charge], losses: _Losses) -> Iterator[str]:
    """A unit pays for the integral, up to its size, of 1 / (the number of larger losses)."""
    for direction in filter(None, _PAYERS):
        own = [row for row in rows if row.direction == direction]
        units = [losses[row.provider, row.loss, direction] for row in own]
        sizes_mw, place = np.unique([0.0, *(mw for x in units for mw in x)], return_inverse=True)
        counts = np.bincount(place, [0, *(count for x in units for count in x.values())])
        larger = counts[::-1].cumsum()[::-1][1:]
        shared_mw = dict(zip(sizes_mw, np.cumsum([0, *np.diff(sizes_mw) / larger]), strict=True))
        for field in ("amount", "make_whole"):
            total = fsum(getattr(row, field) for row in own)
            for row, sizes in zip(own, units, strict=True):
                share = sum(shared_mw[mw] * sizes[mw] for mw in sizes) / (sizes_mw[-1] or 1.0)
                # Payments and make-whole are each rounded, in this row and in the total.
                tolerance = 2 * _CENT * (1 + share * len(own)) + _SUM_TOLERANCE * abs(total)
                if abs(getattr(row, field) - share * total) > tolerance:
                    yield f"the charge to {row.loss!r} is not its share by runway"


def check_charges(
    market: Market, result: Result, awards: Mapping[str, Objects], checks: Sequence[ChargeCheck]
) -> Iterator[str]:
    """Check the charges of each period, and that they add up to the statements."""
    periods, by_period = {period.id: period for period in market.periods}, defaultdict(list)
    for row in result.charges:
        by_period[row.period].append(row)
        period = periods.get(row.period)
        if not period or (row.start, row.end) != (period.start, period.end):
            yield f"charges: a row for {row.period!r} has no period with its start and end"
    for check in checks:
        yield from check.problems(by_period)
    yield from _check_totals(market, result, awards)


def _check_totals(market: Market, result: Result, awards: Mapping[str, Objects]) -> Iterator[str]:
    """Check the sums of all charges against all that is paid for anything but energy."""
    offers = market.offers.columns
    owed = [
        row
        for row in result.make_whole
        if isinstance(offers.template_of(offers.index_of[row.provider, row.offer]), ServiceOffer)
    ]
    due, charged = fsum(row.amount for row in owed), fsum(x.make_whole for x in result.charges)
    if abs(charged - due) > _CENT * len(owed) + _SUM_TOLERANCE * due:
        yield f"charges: they have {charged:.2f} of make-whole, but {due:.2f} is owed"

    won = np.flatnonzero(awards["volume"])
    names = [*awards["provider"][won], *(row.provider for row in owed)]
    provider = factorize(names)
    amount = np.append(awards["payment"][won].astype(float), [row.amount for row in owed])
    is_energy = np.append(awards["kind"][won] == "energy", np.zeros(len(owed), bool))
    has_plant = {x.provider for x in offers.templates.values() if not isinstance(x, ServiceOffer)}
    shares_rounding = np.array([name in has_plant for name in names], bool)
    totals = 100 * sum_by(provider, amount * ~is_energy)
    # A provider's total is rounded once, and half a cent goes up. With plant, that total has energy
    # in it too, so each of its other lines may be a cent off.
    noise = _SUM_TOLERANCE * 100 * sum_by(provider, abs(amount))
    noise += sum_by(provider, shares_rounding & ~is_energy)
    least, most = (np.floor(totals + 0.5 + each).sum() for each in (-noise, noise))
    if not least <= (cents := fsum(round(100 * x.amount) for x in result.charges)) <= most:
        yield f"charges: they add up to {cents / 100:.2f}, but {most / 100:.2f} is paid"
