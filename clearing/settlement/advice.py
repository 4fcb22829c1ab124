"""Why an offer lost, and the change to it that would have won.

Nothing is solved again, and nothing here reads a rival's offer. An offer that moves under the
clearing price either wins, or leaves the awards as they were and so stays in the money. No more can
be promised, as a rival's block or lumpy offer may still be the cheaper way to meet the need.
"""

from collections.abc import Iterator, Sequence
from decimal import ROUND_DOWN, Context
from typing import NamedTuple

import numpy as np

from clearing.caching import cached_method
from clearing.documents.products import INERTIA, Good, Product, product_definition
from clearing.documents.result import Advice, PeriodPrices, RequirementOutcome, Security
from clearing.model.arrays import (
    NONE,
    Floats,
    Indices,
    Mask,
    Objects,
    as_objects,
    factorize,
    first_indices,
    group_ids,
    group_sum,
    max_by,
)
from clearing.model.eligibility import NO_SHARE, Eligibility, OfferedService, VolumeLimit
from clearing.model.sales import SAME_PRICE
from clearing.model.subproblem import Subproblem
from clearing.model.supplier import Reasons, WinConditions
from clearing.settlement.prices import ClearingPrices

# A price under this, in the solvers' units, is too near their tolerance to be undercut.
_MIN_PROMISED_PRICE = 1e-5
# No price is promised if an equally optimal dual would put it lower by more than this fraction.
_DEGENERACY_TOLERANCE = 1e-3
# A simulated price is a local slope that a new clearing finds again only to about 1%.
_SIMULATED_PRICE_SHARE = 0.95
# Volumes within this fraction are equal, as dividing by a requirement's weight is not exact.
_VOLUME_TOLERANCE = 1e-12
_FIVE_DIGITS = Context(prec=5, rounding=ROUND_DOWN)
_SHARE_REMARK = " At its counted_share, its clearing price is {:.9g} times the published one."


class Explanations(NamedTuple):
    """Each sale's reason code, its sentence, and its `Advice` or None."""

    reasons: Objects
    sentences: Objects
    advice: Objects


class _ServiceFacts(NamedTuple):
    """What is known of one service in one period."""

    price: float  # before any price step
    alternative_prices: list[float]  # from other optimal duals. These are never shown.
    maximum: VolumeLimit
    why_worthless: str  # empty if it counts for something
    price_remark: str  # why its price is low, for an offer that is too dear


class PublicFacts:
    """What the terms and the published rows say of any service, whether or not it was offered.

    A service is a good under one product's name and in one zone. `at` is a period's index.
    """

    def __init__(
        self,
        subproblem: Subproblem,
        prices: ClearingPrices,
        price_rows: Sequence[PeriodPrices],
        security: Sequence[Security],
        requirements: Sequence[RequirementOutcome],
    ) -> None:
        self._horizon = subproblem.horizon
        self._terms = terms = subproblem.horizon.terms
        self._eligibility = Eligibility(terms, subproblem.horizon.catalogue.requirements)
        self._prices = prices
        self._price_rows = price_rows
        self._security = security
        self._requirements = {(row.id, row.period): row for row in requirements}
        self.may_be_simulated = (
            terms.rules.security == "enforce" and self._horizon.catalogue.may_be_simulated
        )

    @cached_method
    def lookup(self, service: OfferedService, at: int) -> _ServiceFacts:
        price = self._price(service, at)
        good = self._horizon.catalogue.good(*service)
        return _ServiceFacts(
            price=price,
            alternative_prices=self._prices.alternative_prices(at, good),
            maximum=self._eligibility.maximum(service, self._horizon.periods[at]),
            why_worthless=(self._why_worthless(service, at) or "") if price <= 0 else "",
            price_remark=self._price_remark(service, at),
        )

    @cached_method
    def _price(self, service: OfferedService, at: int) -> float:
        return self._prices.price(at, self._horizon.catalogue.good(*service))

    def _why_worthless(self, service: OfferedService, at: int) -> str | None:
        """Return why a service with no price counts for nothing, or None if it merely was spare."""
        period, has_trip = self._horizon.periods[at], self._security[at].loss_mw > 0
        if service.good.kind == "energy":
            return None
        if cause := self._eligibility.why_worthless(service, period, has_trip=has_trip):
            return cause
        unrequired = self._eligibility.why_not_required(service, period)
        if unrequired is None or self._eligibility.weights(service, period):
            return None
        if self._is_too_late(service.good, at):
            late = "it starts only after frequency has turned, and the steady state needed no more"
            return "; ".join(filter(None, (unrequired, late)))
        # The frequency limits may have all that they need from what the requirements bought.
        if (
            unrequired
            and (other := self.better_service(service, at))
            and other.good == service.good
        ):
            return f"{unrequired}; the frequency limits needed no more of it"
        return None

    def _is_too_late(self, good: Good, at: int) -> bool:
        """Return whether a ramp has no price only because it starts after the nadir or the peak."""
        product = product_definition(good, self._terms.products) if good.shape else None
        if product is None or not product.is_ramp:
            return False
        row, rise = self._price_rows[at], self._security[at].rise
        peak_s = rise.peak_time_s if rise and row.demand_loss and "nadir" in rise.binding else None
        misses_peak = product.answers("down") and peak_s is not None and product.delay_s >= peak_s
        return misses_peak or (product.answers("up") and row.response_price(0, 0) > 0)

    def _price_remark(self, service: OfferedService, at: int) -> str:
        """Return a sentence, with a leading space, on why a service's price is low or 0."""
        period, row, good = self._horizon.periods[at], self._price_rows[at], service.good
        for requirement, weight in self._eligibility.weights(service, period):
            if weight * self._requirements[requirement.id, period.id].price < 0:
                how = "it wants no more" if weight > 0 else "its weight there is negative"
                return f" Requirement {requirement.id!r} lowers that price, as {how}."
        if good.kind == "energy":
            return ""
        cause = self._eligibility.why_not_required(service, period)
        if cause and self.better_service(service, at):
            spare = "" if self._price(service, at) else ", and they needed no more of it"
            return f" Only the frequency limits count it{spare}: {cause}."
        if self._price(service, at):
            return ""
        if good.loss and (row.loss if good.loss in period.losses_mw else row.demand_loss):
            return f" That price is 0, as the need was set by another loss than {good.loss!r}."
        return " That price is 0, as more of it was of no use."

    @cached_method
    def better_service(self, service: OfferedService, at: int) -> OfferedService | None:
        """Return the nearest change of product or zone that has a higher, positive price."""
        to_beat = max(self._price(service, at), 0.0)
        better = (each for each in self._candidates(service, at) if self._price(each, at) > to_beat)
        return next(better, None)

    def _candidates(self, service: OfferedService, at: int) -> Iterator[OfferedService]:
        """Yield the dearest service of each kind of change, from the smallest to the largest."""
        if service.good == INERTIA or service.product:
            yield self._best_zone(service._replace(zone=None), at)
        if service.good.kind != "response":
            return
        for good in (service.good, None):
            for zone, may_move in ((service.zone, False), (None, True)):
                if best := self._best_products(zone, may_move, at).get(good):
                    yield best

    @cached_method
    def _best_products(
        self, zone: str | None, may_move: bool, at: int
    ) -> dict[Good | None, OfferedService]:
        """Return the dearest product of each good, and under None the dearest of all.

        Each is in this zone, or in its own best zone if it `may_move`.
        """
        # A droop or a relay that nobody offered could bring in limits that have no price yet.
        allows_controllers = (
            self._price_rows[at].step_prices or self._terms.rules.security == "report"
        )
        named = [
            OfferedService(product.good(name), name, zone)
            for name, product in sorted(self._terms.products.items())
            if not isinstance(product, Product) or product.is_ramp or allows_controllers
        ]
        placed = [self._best_zone(each, at) for each in named] if may_move else named
        best: dict[Good | None, OfferedService] = {}
        for each in sorted(placed, key=lambda each: -self._price(each, at)):
            best.setdefault(None, each)
            best.setdefault(each.good, each)
        return best

    @cached_method
    def _best_zone(self, service: OfferedService, at: int) -> OfferedService:
        zoned = [service._replace(zone=zone) for zone in self._terms.zones] or [service]
        return max(zoned, key=lambda each: self._price(each, at))


class _Promise(NamedTuple):
    """What each sale can be promised. Sales that win or lose as one, like a block, share it."""

    price: Floats  # under which it is in the money, rounded down. 0 if none can be promised.
    max_volume: Floats  # that the requirements allow


class Adviser:
    """Explains one subproblem's losers. Every array has an entry for each sale."""

    def __init__(
        self, subproblem: Subproblem, facts: PublicFacts, conditions: WinConditions, paid: Floats
    ) -> None:
        self._sales = sales = subproblem.sales
        self._horizon = subproblem.horizon
        self._facts = facts
        self._conditions = conditions
        self._paid = paid
        # Each sale's service is an index into the list of distinct services.
        zones = sales.offers.zone
        self._service = group_ids(
            sales.good, factorize(sales.product), factorize(zones)[sales.offer]
        )
        self._services = [
            OfferedService(
                sales.goods[sales.good[at]].physical, sales.product[at], zones[sales.offer[at]]
            )
            for at in first_indices(self._service).tolist()
        ]

    def explain(self, volume: Floats, reasons: Reasons) -> Explanations:
        """Refine the suppliers' reasons, which know only their own offers, and add advice."""
        conditions, share = self._conditions, self._sales.counted_share
        explained = Explanations(
            reasons.code.copy(), reasons.sentence.copy(), np.full(len(volume), None)
        )
        derated = np.flatnonzero((share > 0) & (share < 1))
        remarks = list(map(_SHARE_REMARK.format, share[derated].tolist()))
        explained.sentences[derated] += as_objects(remarks)
        is_lost = (volume == 0) & (conditions.min_award > 0)
        if not is_lost.any():
            return explained
        facts, place = self._look_up(self._service)
        is_dear = is_lost & (explained.reasons == "too_dear")
        max_volume = np.array([each.maximum.volume for each in facts])[place]
        is_over = share * conditions.min_award > max_volume * (1 + _VOLUME_TOLERANCE)
        has_cause = np.array([bool(each.why_worthless) for each in facts], bool)[place]
        has_cause |= share == 0
        is_worthless = is_lost & has_cause & (self._sales.price >= 0)
        is_worthless &= is_dear | ~self._any_in_decision(~is_worthless)

        # Each of these three overrides the one before it.
        explained.sentences[is_dear] += as_objects([x.price_remark for x in facts])[place[is_dear]]
        over_sales = np.where(is_over, np.arange(len(is_over)), NONE)
        culprit = max_by(conditions.decision, over_sales, lowest=NONE)
        for sale in np.flatnonzero(is_lost & self._any_in_decision(is_over)).tolist():
            over = sale if is_over[sale] else int(culprit[conditions.decision[sale]])
            maximum = facts[place[over]].maximum
            explained.reasons[sale] = "over_maximum"
            explained.sentences[sale] = self._word_over_maximum(sale, over, maximum)
        worthless = as_objects([f"It counts for nothing: {each.why_worthless}." for each in facts])
        explained.reasons[is_worthless] = "counts_for_nothing"
        explained.sentences[is_worthless] = worthless[place[is_worthless]]
        explained.sentences[is_worthless & (share == 0)] = f"It counts for nothing: {NO_SHARE}."

        can_win = is_lost & conditions.is_open
        can_win &= ~self._any_in_decision(is_over & ~conditions.is_open)
        advised, advice, sentences = self._advise(can_win, is_worthless, is_dear)
        explained.advice[advised] = advice
        explained.sentences[advised] += sentences
        return explained

    def _word_over_maximum(self, sale: int, over: int, maximum: VolumeLimit) -> str:
        """`over` is the sale that does not fit: this one, or one that must win with it."""
        sales, least = self._sales, self._conditions.min_award[over]
        good, offer = sales.goods[sales.good[over]], sales.offers.id[sales.offer[over]]
        what = "inertia" if good.kind == "inertia" else "volume"
        whose = "" if sales.offer[sale] == sales.offer[over] else f" of {offer!r}"
        period = self._horizon.periods[sales.period[over]].id
        when = "" if sales.period[sale] == sales.period[over] else f" in period {period!r}"
        if least <= self._horizon.step_mw:
            name = repr(offer) if whose else "it"
            return f"Over the maximum: there is no room for {name} in {maximum.words}{when}."
        subject = f"{'the' if whose else 'its'} least {what}{whose}, {least:,.9g} {good.unit},"
        if (share := sales.counted_share[over]) < 1:
            subject += f" which counts as {share * least:,.9g} {good.unit},"
        return f"Over the maximum: {subject} is above {maximum.words}{when}."

    def _advise(
        self, can_win: Mask, is_worthless: Mask, is_dear: Mask
    ) -> tuple[Indices, Objects, Objects]:
        """Return the sales that can be promised something, with the advice and sentence of each."""
        sales, conditions, horizon = self._sales, self._conditions, self._horizon
        rules, other_cost = horizon.terms.rules, conditions.other_cost
        step = horizon.volume_steps(sales.goods)[sales.good]
        smallest = np.maximum(step, horizon.step_mw)

        # Advise another product or zone where that alone is enough, or where no price would do.
        price, max_volume = self._promise(self._service)
        as_offered = _Promise(price * (max_volume >= smallest), max_volume)
        is_hopeless = is_worthless | (is_dear & (price == 0)) | (max_volume < smallest)
        other = self._better_services(can_win & ~sales.can_trip, is_hopeless, is_dear)
        as_other = self._promise(other)
        is_switched = (other != self._service) & (sales.price >= as_offered.price)
        is_switched &= (sales.price < as_other.price) | (as_offered.price == 0)
        price, max_volume = np.where(is_switched, as_other, as_offered)
        new_service = np.where(is_switched, other, self._service)

        # Advise a price that leaves room for its other costs. If none does, only a switch can help.
        is_net = (other_cost > 0) & (price > other_cost)
        can_win = can_win & ((price > other_cost) | is_switched & (sales.price < price))
        price = np.where(is_net, _round_down((price - other_cost).clip(min=0)), price)
        price_under = np.where(sales.price >= price * (1 - SAME_PRICE), price, NONE)

        # Advise no minimum for a lumpy offer, or one that fits under the requirements' maximum.
        is_divisible = conditions.is_free & ~sales.can_trip
        if rules.pricing == "relaxed":  # A fraction of a lump could set a price under its own.
            can_win = can_win & is_divisible
        is_lumpy = is_divisible & (conditions.min_award > smallest)
        is_over = conditions.min_award > max_volume * (1 + _VOLUME_TOLERANCE)
        in_steps = np.floor(max_volume / smallest) * smallest
        min_volume = np.select(
            [is_lumpy & rules.prices_support_awards, is_over, is_lumpy & (price_under != NONE)],
            [0, np.where(step > 0, in_steps, _round_down(max_volume)), 0],
            NONE,
        )

        has_change = is_switched | (min_volume != NONE) | (price_under != NONE)
        advised = np.flatnonzero(can_win & (price > 0) & (max_volume >= smallest) & has_change)
        # A large book has few distinct pieces of advice, so each is worded once.
        columns = [
            each[advised] for each in (self._service, new_service, price_under, min_volume, is_net)
        ]
        group = group_ids(*columns)
        distinct = zip(*(each[first_indices(group)].tolist() for each in columns), strict=True)
        worded = [
            _word_advice(self._services[old], self._services[new], *changes)
            for old, new, *changes in distinct
        ]
        advice, sentences = (as_objects([each[at] for each in worded])[group] for at in (0, 1))
        return advised, advice, sentences

    def _better_services(self, can_win: Mask, is_hopeless: Mask, is_dear: Mask) -> Indices:
        """Return a service with a higher price for each sale, or else its own.

        An offer that some price would put in the money is only told to add a product or a zone
        that it left out. New services are appended to `self._services`.
        """
        sales, decision = self._sales, self._conditions.decision
        wanted = np.flatnonzero(can_win & (is_hopeless | is_dear))
        group = group_ids(self._service[wanted], sales.period[wanted], is_hopeless[wanted])
        index_of = {service: index for index, service in enumerate(self._services)}
        found = []
        for sale in wanted[first_indices(group)].tolist():
            own = self._services[self._service[sale]]
            better = self._facts.better_service(own, int(sales.period[sale]))
            if better and (is_hopeless[sale] or better.completes(own)):
                found.append(index_of.setdefault(better, len(index_of)))
            else:
                found.append(NONE)
        self._services = list(index_of)
        other = np.full(len(sales), NONE)
        other[wanted] = np.array(found, np.intp)[group]

        # Plant with several responses has one zone for all, and may offer that product already.
        has_several = sales.offers.by_template(lambda x: x.has_several_responses, bool)
        other[has_several[sales.offer]] = NONE
        other = max_by(decision, other, lowest=NONE)[decision]
        return np.where(other == NONE, self._service, other).astype(np.intp)

    def _promise(self, service: Indices) -> _Promise:
        """Return what each sale could be promised as the given service.

        For sales that win or lose as one, that is their mean price, weighted by hours, and the
        least of their maximum volumes. Both are per offered MW, at the sale's counted share.
        """
        sales, decision = self._sales, self._conditions.decision
        facts, place = self._look_up(service)
        figures = [(each.maximum.volume, each.price, *each.alternative_prices) for each in facts]
        max_volume, price, *alternative_prices = np.array(figures)[place].T
        max_volume = sales.over_share(max_volume)
        hours = self._horizon.hours[sales.period] * self._conditions.is_open
        all_hours = group_sum(decision, hours)
        share = hours / np.where(all_hours > 0, all_hours, np.inf)
        mean = group_sum(decision, share * price)
        for alternative in alternative_prices:
            could_be = group_sum(decision, share * alternative)
            mean = np.where(could_be < mean * (1 - _DEGENERACY_TOLERANCE), 0.0, mean)
        mean *= sales.counted_share
        mean = np.where(sales.can_trip, np.minimum(mean, self._paid), mean)
        mean *= _SIMULATED_PRICE_SHARE if self._facts.may_be_simulated else 1.0
        mean = np.where(mean > _MIN_PROMISED_PRICE * self._horizon.unit_price, mean, 0.0)
        tightest = -max_by(decision, np.where(hours > 0, -max_volume, -np.inf), lowest=-np.inf)
        return _Promise(_round_down(mean), tightest[decision])

    def _look_up(self, service: Indices) -> tuple[list[_ServiceFacts], Indices]:
        """Return the facts of each distinct service and period, and each sale's index in them."""
        place = group_ids(service, self._sales.period)
        first = first_indices(place)
        pairs = zip(service[first].tolist(), self._sales.period[first].tolist(), strict=True)
        return [self._facts.lookup(self._services[each], at) for each, at in pairs], place

    def _any_in_decision(self, holds: Mask) -> Mask:
        """Return whether this holds for each sale, or for another that wins or loses with it."""
        return group_sum(self._conditions.decision, holds) > 0


def _word_advice(
    old: OfferedService, new: OfferedService, price_under: float, min_volume: float, is_net: bool
) -> tuple[Advice, str]:
    """Return the advice and its sentence. A price or a volume of `NONE` stays as offered."""
    advice = Advice(
        product=new.product if new.product != old.product else None,
        zone=new.zone if new.zone != old.zone else None,
        price_under=None if price_under == NONE else price_under,
        min_volume=None if min_volume == NONE else min_volume,
    )
    minimum = f"a minimum of at most {min_volume:,.9g} {old.good.unit}"
    changes = [
        (advice.product, f"as {advice.product!r}"),
        (advice.zone, f"in zone {advice.zone!r}"),
        (advice.price_under, f"at a price under {price_under:,.9g}"),
        (advice.min_volume, f"with {minimum if min_volume else 'no minimum'}"),
    ]
    words = " and ".join(text for change, text in changes if change is not None)
    is_in_the_money_already = advice == Advice(min_volume=0)
    outcome = "won or been marginal" if is_in_the_money_already else "been in the money"
    net = ", net of its other costs" if is_net else ""
    return advice, f" {words[0].upper()}{words[1:]}, it would have {outcome}{net}."


def _round_down(figures: Floats) -> Floats:
    """Round to five significant digits, towards 0, so that a promise made with them still holds."""
    distinct, place = np.unique(figures, return_inverse=True)
    rounded = (float(_FIVE_DIGITS.create_decimal(f"{each:.9g}")) for each in distinct.tolist())
    return np.fromiter(rounded, float)[place]
