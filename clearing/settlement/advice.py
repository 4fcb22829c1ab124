"""Why an offer lost, and the change to it that would have won."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from decimal import ROUND_DOWN, Context
from functools import cache
from typing import NamedTuple

import numpy as np

from clearing.documents.products import INERTIA, Good, Product, product_definition
from clearing.documents.result import Advice, PeriodPrices, Reason, RequirementOutcome, Security
from clearing.model.arrays import (
    NONE,
    Floats,
    Indices,
    Mask,
    factorize,
    first_indices,
    group_ids,
    group_sum,
    max_by,
)
from clearing.model.eligibility import Eligibility, OfferedService, VolumeLimit
from clearing.model.sales import SAME_PRICE
from clearing.model.subproblem import Subproblem
from clearing.model.supplier import WinConditions
from clearing.settlement.prices import ClearingPrices

# MERGED: What the terms and the prices add to a loser's reason, and the change that would have won.
# MERGED:
# MERGED: Nothing is solved again, and nothing here reads a rival's offer. An offer that moves under its price
# MERGED: either wins, or leaves the awards as they were and so stays in the money. No more can be promised,
# MERGED: as a rival's block or lump may still be the cheaper way to meet the need.

# A price under this, in the solvers' units, is too near their tolerance to be undercut.
_LEAST_PRICE = 1e-5
# No promise rests on a price that might as well have been lower by more than this fraction.
_FIRM = 1e-3
# A simulated price is a slope near the awards, which a clearing finds anew to about a per cent.
_SIMULATED_SHARE = 0.95
# Volumes within this fraction are the same, as a division by a weight is not exact.
_SAME_VOLUME = 1e-12
_FIVE_DIGITS = Context(prec=5, rounding=ROUND_DOWN)


@dataclass
class Explanations:
    """For each sale."""

    reasons: list[Reason]
    explanations: list[str]
    advice: dict[int, Advice] = field(default_factory=dict)


class _ServiceFacts(NamedTuple):
    """Of one service in one period."""

    price: float  # before any price step
    other_prices: list[float]  # that would have done as well. They are never shown.
    maximum: VolumeLimit
    why_nothing: str
    remark: str  # for an offer that is too dear


class PublicFacts:
    """What the terms and the published rows say of each service, whether or not it was offered."""

    def __init__(
        self,
        subproblem: Subproblem,
        prices: ClearingPrices,
        rows: Sequence[PeriodPrices],
        security: Sequence[Security],
        outcomes: Sequence[RequirementOutcome],
    ) -> None:
        self._horizon, self._prices = subproblem.horizon, prices
        self._rows, self._security = rows, security
        self._terms, self.counting = subproblem.horizon.terms, Eligibility(subproblem.horizon.terms)
        self._outcomes = {(row.id, row.period): row for row in outcomes}
        self.price: Callable[[OfferedService, int], float] = cache(self._price)
        self.better: Callable[[OfferedService, int], OfferedService | None] = cache(self._better)
        self.standing: Callable[[OfferedService, int], _ServiceFacts] = cache(self._standing)
        terms = self._terms
        self.may_be_simulated = terms.rules.security == "enforce" and (
            any(not each.is_ramp for each in terms.timed_products.values())
            or any(period.damping_mw_per_hz for period in terms.periods)
        )
        self._best_zone = cache(self._in_best_zone)

    def _standing(self, service: OfferedService, at: int) -> _ServiceFacts:
        price = self.price(service, at)
        why_nothing = self._why_nothing(service, at) if price <= 0 else None
        maximum = self.counting.maximum(service, self._horizon.periods[at])
        others = self._prices.in_others(at, self._horizon.catalogue.good(*service))
        return _ServiceFacts(price, others, maximum, why_nothing or "", self._remark(service, at))

    def _price(self, service: OfferedService, at: int) -> float:
        return self._prices.of(at, self._horizon.catalogue.good(*service))

    def _why_nothing(self, service: OfferedService, at: int) -> str | None:
        period, has_trip = self._horizon.periods[at], self._security[at].loss_mw > 0
        if service.good.kind == "energy":
            return None
        if found := self.counting.why_worthless(service, period, has_trip=has_trip):
            return found
        unrequired = self.counting.why_not_required(service, period)
        if unrequired is None or self.counting.weights(service, period):
            return None
        if self._is_too_late(service.good, at):
            late = "it starts only after frequency has turned, and the steady state needed no more"
            return "; ".join(filter(None, (unrequired, late)))
        # The frequency limits may have all that they need from what the requirements bought.
        if unrequired and (other := self.better(service, at)) and other.good == service.good:
            return f"{unrequired}; the frequency limits needed no more of it"
        return None

    def _is_too_late(self, good: Good, at: int) -> bool:
        """Whether a ramp has no price only because of its delay."""
        if (
            not good.shape
            or not (product := product_definition(good, self._terms.products)).is_ramp
        ):
            return False
        row, rise = self._rows[at], self._security[at].rise
        peak_s = rise.peak_time_s if rise and row.demand_loss and "nadir" in rise.binding else None
        misses_peak = product.answers("down") and peak_s is not None and product.delay_s >= peak_s
        return misses_peak or (product.answers("up") and row.response_price(0, 0) > 0)

    def _remark(self, service: OfferedService, at: int) -> str:
        period, row, good = self._horizon.periods[at], self._rows[at], service.good
        for requirement, weight in self.counting.weights(service, period):
            if weight * self._outcomes[requirement.id, period.id].price < 0:
                how = "it wants no more" if weight > 0 else "its weight there is negative"
                return f" Requirement {requirement.id!r} lowers that price, as {how}."
        if good.kind == "energy":
            return ""
        if (cause := self.counting.why_not_required(service, period)) and self.better(service, at):
            spare = "" if self.price(service, at) else ", and they needed no more of it"
            return f" Only the frequency limits count it{spare}: {cause}."
        if self.price(service, at):
            return ""
        if good.loss and (row.loss if good.loss in period.losses_mw else row.demand_loss):
            return f" That price is 0, as the need was set by another loss than {good.loss!r}."
        return " That price is 0, as more of it was of no use."

    def _better(self, service: OfferedService, at: int) -> OfferedService | None:
        """The same under another product or zone, with the fewest changes that raise its price."""
        least = max(self.price(service, at), 0.0)
        for others in self._others(service, at):
            best = max(others, key=lambda other: self.price(other, at), default=None)
            if best and self.price(best, at) > least:
                return best
        return None

    def _others(self, service: OfferedService, at: int) -> Iterator[list[OfferedService]]:
        if service.good == INERTIA or service.product:
            yield [self._best_zone(service._replace(zone=None), at)]
        if service.good.kind != "response":
            return
        # A droop or a relay that nobody offered may bring limits that have no price yet.
        may_control = self._rows[at].step_prices or self._terms.rules.security == "report"
        named = [
            OfferedService(product.good(name), name)
            for name, product in sorted(self._terms.products.items())
            if not isinstance(product, Product) or product.is_ramp or may_control
        ]
        for others in ([each for each in named if each.good == service.good], named):
            yield [each._replace(zone=service.zone) for each in others]
            yield [self._best_zone(each, at) for each in others]

    def _in_best_zone(self, service: OfferedService, at: int) -> OfferedService:
        zoned = [service._replace(zone=zone) for zone in self._terms.zones] or [service]
        return max(zoned, key=lambda each: self.price(each, at))


class _Outlook(NamedTuple):
    """For each sale, as some service. A block has one figure for all of its periods."""

    price: Floats  # rounded down, and 0 where no price can be promised
    most: Floats  # the volume that the requirements allow


class Adviser:
    """Of one book's sales."""

    def __init__(
        self,
        subproblem: Subproblem,
        facts: PublicFacts,
        prospects: WinConditions,
        volume: Floats,
        paid: Floats,
    ) -> None:
        sales = self._sales = subproblem.sales
        self._horizon, self._facts, self._own, self._paid = (
            subproblem.horizon,
            facts,
            prospects,
            paid,
        )
        self._is_lost = (volume == 0) & (prospects.min_award > 0)
        zones = [offer.zone for offer in sales.offers]
        self._service = group_ids(
            sales.good, factorize(sales.product), factorize(zones)[sales.offer]
        )
        self._services = [
            OfferedService(
                sales.goods[sales.good[at]].physical, sales.product[at], zones[sales.offer[at]]
            )
            for at in first_indices(self._service).tolist()
        ]

    def told(self, reasons: Sequence[tuple[Reason, str]]) -> Explanations:
        """From the suppliers' reasons, which know only their own offers and their prices."""
        own, lost = self._own, self._is_lost
        told = Explanations([code for code, _ in reasons], [text for _, text in reasons])
        if not lost.any():
            return told
        standings, place = self._standings(self._service)
        is_dear = lost & np.array([code == "too_dear" for code in told.reasons], bool)
        most = np.array([each.maximum.volume for each in standings])[place]
        is_over = own.min_award > most * (1 + _SAME_VOLUME)
        causes = [each.why_nothing for each in standings]
        has_cause = np.array(list(map(bool, causes)), bool)[place]
        is_nothing = lost & has_cause & (self._sales.price >= 0)
        is_nothing &= is_dear | ~self._in_any(~is_nothing)

        for sale in np.flatnonzero(is_dear).tolist():
            told.explanations[sale] += standings[place[sale]].remark
        cause = max_by(own.decision, np.where(is_over, np.arange(len(lost)), NONE), lowest=NONE)
        for sale in np.flatnonzero(lost & self._in_any(is_over)).tolist():
            over = sale if is_over[sale] else int(cause[own.decision[sale]])
            told.reasons[sale] = "over_maximum"
            told.explanations[sale] = self._over(sale, over, standings[place[over]].maximum)
        for sale in np.flatnonzero(is_nothing).tolist():
            told.reasons[sale] = "counts_for_nothing"
            told.explanations[sale] = f"It counts for nothing: {causes[place[sale]]}."

        is_open = lost & own.is_open & ~self._in_any(is_over & ~own.is_open)
        for sale, (advice, sentence) in self._advice(is_open, is_nothing, is_dear):
            told.advice[sale] = advice
            told.explanations[sale] += sentence
        return told

    def _over(self, sale: int, over: int, maximum: VolumeLimit) -> str:
        """`over` is the sale itself, or one that can only win with it."""
        sales, least = self._sales, self._own.min_award[over]
        good, offer = sales.goods[sales.good[over]], sales.offers[sales.offer[over]]
        what = "inertia" if good.kind == "inertia" else "volume"
        whose = "" if sales.offer[sale] == sales.offer[over] else f" of {offer.id!r}"
        period = self._horizon.periods[sales.period[over]].id
        when = "" if sales.period[sale] == sales.period[over] else f" in period {period!r}"
        if least <= self._horizon.step_mw:
            name = repr(offer.id) if whose else "it"
            return f"Over the maximum: there is no room for {name} in {maximum.words}{when}."
        subject = f"{'the' if whose else 'its'} least {what}{whose}, {least:,.9g} {good.unit},"
        return f"Over the maximum: {subject} is above {maximum.words}{when}."

    def _advice(
        self, is_open: Mask, is_nothing: Mask, is_dear: Mask
    ) -> Iterator[tuple[int, tuple[Advice, str]]]:
        sales, own, horizon = self._sales, self._own, self._horizon
        step = horizon.volume_steps(sales.goods)[sales.good]
        smallest = np.maximum(step, horizon.step_mw)
        price, most = self._outlook(self._service)
        as_offered = _Outlook(price * (most >= smallest), most)
        is_hopeless = is_nothing | (is_dear & (price == 0)) | (most < smallest)
        other = self._other_services(is_open & ~sales.can_trip, is_hopeless, is_dear)
        as_other = self._outlook(other)
        # Another product or zone is advised where it is all that is needed, or no price would do.
        is_changed = (other != self._service) & (sales.price >= as_offered.price)
        is_changed &= (sales.price < as_other.price) | (as_offered.price == 0)
        price, most = np.where(is_changed, as_other, as_offered)

        # Its price must leave room for its other costs. If none can, only a name may be advised.
        is_net = (own.other_cost > 0) & (price > own.other_cost)
        is_open = is_open & ((price > own.other_cost) | is_changed & (sales.price < price))
        price = np.where(is_net, _round_down((price - own.other_cost).clip(min=0)), price)
        under = np.where(sales.price >= price * (1 - SAME_PRICE), price, NONE)

        is_free, rules = own.is_free & ~sales.can_trip, horizon.terms.rules
        if rules.pricing == "relaxed":  # Part of a lump could set a price under its own.
            is_open = is_open & is_free
        is_lumpy, is_over = (
            is_free & (own.min_award > smallest),
            own.min_award > most * (1 + _SAME_VOLUME),
        )
        fitting = np.where(step > 0, np.floor(most / smallest) * smallest, _round_down(most))
        least = np.select(
            [is_lumpy & rules.prices_support_awards, is_over, is_lumpy & (under != NONE)],
            [0, fitting, 0],
            NONE,
        )
        has_change = is_changed | (least != NONE) | (under != NONE)
        advised = np.flatnonzero(is_open & (price > 0) & (most >= smallest) & has_change)

        columns = self._service, np.where(is_changed, other, self._service), under, least, is_net
        kind = group_ids(*(each[advised] for each in columns))
        distinct = zip(
            *(each[advised[first_indices(kind)]].tolist() for each in columns), strict=True
        )
        worded = [
            _word_advice(self._services[a], self._services[b], *rest) for a, b, *rest in distinct
        ]
        return zip(advised.tolist(), map(worded.__getitem__, kind.tolist()), strict=True)

    def _other_services(self, is_open: Mask, is_hopeless: Mask, is_dear: Mask) -> Indices:
        """For each sale, a service with a higher price, or else its own.

        An offer that some price would do for is only told to add a name that it left out.
        """
        sales, other = self._sales, np.full(len(self._sales), NONE)
        wanted = np.flatnonzero(is_open & (is_hopeless | is_dear))
        kind = group_ids(self._service[wanted], sales.period[wanted], is_hopeless[wanted])
        numbers, found = {each: at for at, each in enumerate(self._services)}, []
        for sale in wanted[first_indices(kind)].tolist():
            own = self._services[self._service[sale]]
            better = self._facts.better(own, int(sales.period[sale]))
            if better and (is_hopeless[sale] or better.completes(own)):
                found.append(numbers.setdefault(better, len(numbers)))
            else:
                found.append(NONE)
        self._services, other[wanted] = list(numbers), np.array(found, np.intp)[kind]
        # Plant with several responses has one zone for all, and may offer that product already.
        products = self._horizon.terms.products
        offers = np.unique(sales.offer[other != NONE]).tolist()
        several = [at for at in offers if len(sales.offers[at].response_goods(products)) > 1]
        other[np.isin(sales.offer, several)] = NONE
        other = max_by(self._own.decision, other, lowest=NONE)[self._own.decision]
        return np.where(other == NONE, self._service, other).astype(np.intp)

    def _outlook(self, service: Indices) -> _Outlook:
        sales, decision = self._sales, self._own.decision
        standings, place = self._standings(service)
        figures = [(each.maximum.volume, each.price, *each.other_prices) for each in standings]
        most, price, *other_prices = np.array(figures)[place].T
        hours = self._horizon.hours[sales.period] * self._own.is_open
        all_hours = group_sum(decision, hours)
        share = hours / np.where(all_hours > 0, all_hours, np.inf)
        mean = group_sum(decision, share * price)
        for other in other_prices:
            mean = np.where(group_sum(decision, share * other) < mean * (1 - _FIRM), 0.0, mean)
        mean = np.where(sales.can_trip, np.minimum(mean, self._paid), mean)
        least_room = -max_by(decision, np.where(hours > 0, -most, -np.inf), lowest=-np.inf)
        mean *= _SIMULATED_SHARE if self._facts.may_be_simulated else 1.0
        mean = np.where(mean > _LEAST_PRICE * self._horizon.unit_price, mean, 0.0)
        return _Outlook(_round_down(mean), least_room[decision])

    def _standings(self, service: Indices) -> tuple[list[_ServiceFacts], Indices]:
        """One for each distinct service and period, and each sale's place among them."""
        place = group_ids(service, self._sales.period)
        first = first_indices(place)
        pairs = zip(service[first].tolist(), self._sales.period[first].tolist(), strict=True)
        return [self._facts.standing(self._services[each], at) for each, at in pairs], place

    def _in_any(self, holds: Mask) -> Mask:
        """Whether this holds for each sale, or for another that can only win with it."""
        return group_sum(self._own.decision, holds) > 0


def _word_advice(
    own: OfferedService, other: OfferedService, price: float, least: float, is_net: bool
) -> tuple[Advice, str]:
    advice = Advice(
        product=other.product if other.product != own.product else None,
        zone=other.zone if other.zone != own.zone else None,
        price_under=None if price == NONE else price,
        min_volume=None if least == NONE else least,
    )
    minimum = f"a minimum of at most {least:,.9g} {own.good.unit}" if least else "no minimum"
    changes = [
        (advice.product, f"as {advice.product!r}"),
        (advice.zone, f"in zone {advice.zone!r}"),
        (advice.price_under, f"at a price under {price:,.9g}"),
        (advice.min_volume, f"with {minimum}"),
    ]
    words = " and ".join(text for change, text in changes if change is not None)
    is_in_the_money_already = advice == Advice(min_volume=0)
    outcome = "won or been marginal" if is_in_the_money_already else "been in the money"
    net = ", net of its other costs" * is_net
    return advice, f" {words[0].upper()}{words[1:]}, it would have {outcome}{net}."


def _round_down(figures: Floats) -> Floats:
    """To five significant digits, so that a promise made with them still holds."""
    distinct, place = np.unique(figures, return_inverse=True)
    rounded = (float(_FIVE_DIGITS.create_decimal(f"{each:.9g}")) for each in distinct.tolist())
    return np.fromiter(rounded, float)[place]
