"""Offers of one frequency service: how their awards are rounded, explained and checked.

Their variables and rows are in `linked_offers`.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import chain

import numpy as np
from scipy import sparse

from clearing.documents.service_offers import ServiceOffer
from clearing.model.arrays import (
    NONE,
    Floats,
    Indices,
    Mask,
    factorize,
    first_indices,
    group_sum,
    mask_of,
    max_by,
    membership_matrix,
    sum_by,
    take_or,
)
from clearing.model.horizon import Horizon
from clearing.model.offer_arrays import OfferArrays
from clearing.model.program import ProgramBuilder
from clearing.model.published_result import PublishedSales
from clearing.model.sales import SAME_PRICE, Awards, SalePrices, Sales
from clearing.model.supplier import (
    Account,
    BreakEvenSets,
    Reasons,
    Supplier,
    SupplierCheck,
    TieRange,
    WinConditions,
)
from clearing.offers import award_rounding
from clearing.offers.linked_offers import Lots, ServiceBlock
from clearing.offers.reasons import (
    IN_THE_MONEY,
    NEEDED_WHOLE,
    NO_VOLUME,
    NOT_NEEDED,
    TOO_DEAR,
    Explanation,
    marginal_rules,
    price_margin,
    select_reasons,
)

# A volume within this fraction of its maximum is taken in full.
_IN_FULL = 1e-12
# A sum of ratios may be this much over 1, as floating point cannot tell it from 1.
_CAPACITY_NOISE = 1e-15
# A shared capacity with less than this part left is explained as full.
_CAPACITY_LEFT = 1e-6
# In a check, rounding may take a sum of ratios this far over 1, and each member this far under it.
_OVERFILL_TOLERANCE, _UNDERFILL_TOLERANCE = 1e-9, 2e-6

_CARRIED = Explanation(
    "carried_by_link",
    "Won although {margin} above the clearing price, "
    "because its block or its children gain more than that loses.",
)
_CARRIED_TOGETHER = Explanation(
    "carried_by_link",
    "Won although {margin} above the clearing price, "
    "because the rest of group {together} gains more than that loses.",
)
_PARENT_LOST = Explanation(
    "parent_lost", "{standing}, but its parent {parent} lost in this period."
)
_EXCLUDED = Explanation(
    "sibling_won",
    "{standing}, but another of your offers in group {exclusive_group} won instead.",
)
_CROWDED_OUT = Explanation(
    "sibling_won",
    "{standing}, but your other offers took the shared capacity {shared_capacity}.",
)
_SHARES = Explanation(
    "sibling_won",
    "{standing}, and it won part of the shared capacity {shared_capacity}. "
    "Your other offers there won the rest.",
)
_HELD = Explanation(
    "held_by_link",
    "{standing} in this period, but the block is not worth more over all of its periods.",
)
_HELD_ELSEWHERE = Explanation(
    "held_by_link",
    "{standing}, but in another of the block's periods its parent or its group allows no more.",
)
_HELD_TOGETHER = Explanation(
    "held_by_link", "{standing}, but group {together} as a whole could not win more."
)
_BASKET_WON = Explanation("no_volume", "A parent of 0 MW. Its basket was accepted.")
_BASKET_LOST = Explanation("no_volume", "A parent of 0 MW. Its basket was not accepted.")
_NOT_WHOLE = Explanation("no_volume", "No multiple of the volume step lies within its bounds.")
_NOT_WHOLE_TOGETHER = Explanation(
    "no_volume", "No share of group {together} is whole volume steps for all its offers."
)
_TOO_LUMPY = Explanation(
    "too_lumpy",
    "{standing}, but too lumpy: the cheapest mix that keeps every limit has no place for its "
    "minimum.",
)
_PASSED_OVER = Explanation("not_needed", "{standing}, but other offers met the need for no more.")


class Services(Supplier[Awards]):
    """The supplier of response, inertia and loss reduction. Each of its lots is one sale."""

    offer_type = ServiceOffer

    def __init__(self, horizon: Horizon, offers: OfferArrays) -> None:
        super().__init__(horizon, offers)
        self.lots = Lots(horizon, offers)
        self.sales = self.lots.sales()

    def formulate(self, builder: ProgramBuilder, useful: Floats) -> ServiceBlock:
        return ServiceBlock(self.lots, builder, useful)

    def tie_range(self, awards: Awards) -> TieRange:
        """A block ties only with blocks of the same periods."""
        lots = self.lots
        is_divisible = lots.max_volume > lots.min_volume
        can_move = (awards.on > 0) & is_divisible & ~(lots.is_sharing | lots.is_together)
        periods = factorize(self.offer_arrays.period_indices)[lots.offer]
        tie = np.where(lots.is_block, 1 + periods, 0)
        return TieRange(lots.min_volume, lots.max_volume, np.where(can_move, tie, NONE))

    def round_awards(self, awards: Awards) -> Awards:
        """Round up, towards security. An award at a bound is exactly the offered bound."""
        lots, solved, per_unit = self.lots, awards.volume, self.lots.steps_per_unit
        low, high = lots.min_volume, lots.max_volume
        volume = np.clip(award_rounding.round_up(solved, per_unit), low, high)
        volume = np.where((solved - low) * per_unit < award_rounding.NOISE_IN_STEPS, low, volume)
        volume = np.where(solved >= high * (1 - _IN_FULL), high, volume)
        in_steps = award_rounding.round_to_step(solved, lots.step)
        volume = np.where(lots.step > 0, np.clip(in_steps, low * (in_steps > 0), high), volume)
        volume = self._fit_shared_capacities(solved, volume * awards.on)
        return replace(awards, volume=volume + 0.0)  # Adding 0 turns -0.0 into 0.0.

    def _fit_shared_capacities(self, solved: Floats, rounded_up: Floats) -> Floats:
        """Where rounding up has overfilled a shared capacity, round its members down instead."""
        lots = self.lots

        def overfill(volume: Floats) -> Floats:
            """Members give up equal fractions of what they have above their minimums."""
            spare = np.maximum(volume - lots.min_volume, 0.0) * (lots.step == 0)
            excess = group_sum(lots.shared_capacity, lots.ratio(volume)) - 1
            all_spare = np.maximum(group_sum(lots.shared_capacity, lots.ratio(spare)), excess)
            fraction = np.divide(excess, all_spare, out=0 * excess, where=excess > _CAPACITY_NOISE)
            return np.asarray(spare * max_by(lots.decision, fraction)[lots.decision])

        def round_down(volume: Floats) -> Floats:
            floor = award_rounding.round_down(volume, lots.steps_per_unit, noise=0)
            return np.minimum(rounded_up, np.maximum(floor, lots.min_volume))

        volume = np.where(overfill(rounded_up) > 0, round_down(solved), rounded_up)
        cut = overfill(volume)  # What is left is due to the solver's own tolerance.
        return np.where(cut > 0, round_down(volume - cut), volume)

    def unlinked_volume(self) -> Floats:
        lots = self.lots
        is_linked = lots.is_block | lots.is_together | lots.is_sharing
        is_linked |= (lots.parent != NONE) | (lots.exclusive_group != NONE)
        return np.where(is_linked, 0.0, lots.max_volume)

    def explain(self, awards: Awards, prices: SalePrices) -> Reasons:
        return _LinkStatus(self.lots, awards.volume).explain(self.sales, prices.paid)

    def win_conditions(self, awards: Awards, prices: SalePrices) -> WinConditions:
        return _LinkStatus(self.lots, awards.volume).win_conditions()

    def accounts(self, awards: Awards, prices: SalePrices) -> Iterator[Account]:
        """Return an account for each family, under the first of its offers that has no parent."""
        lots = self.lots
        family = lots.families(lots.accepted(awards.volume))
        sums = (sum_by(family, each).tolist() for each in self.costs_and_payments(awards, prices))
        heads = lots.offer[first_indices(np.where(lots.parent == NONE, family, NONE))]
        for head, cost, paid, turnover in zip(self.offer_arrays.keys(heads), *sums, strict=True):
            yield Account(head, cost, paid, turnover, stands_alone=True)

    def break_even_sets(self, awards: Awards) -> BreakEvenSets:
        """A child may cover its parent's loss, but never the other way round."""
        lots = self.lots
        levels = lots.subfamilies(lots.accepted(awards.volume))
        members = sparse.vstack(list(map(membership_matrix, levels)), format="csr")
        cost = lots.price * awards.volume * self.horizon.hours[lots.period]
        return BreakEvenSets(members, members @ cost)

    def check(self, published: PublishedSales) -> SupplierCheck:
        problems = _check_bounds_and_links(self.lots, published)
        if published.prices_support_awards:
            problems = chain(problems, _check_price_support(self.lots, published))
        awards = Awards(published.volume, np.ones(len(self.lots)))
        return SupplierCheck(awards if (published.volume >= 0).all() else None, problems)


class _LinkStatus:
    """Which links to its provider's other offers hold each lot back, under some awards."""

    def __init__(self, lots: Lots, volume: Floats) -> None:
        self._lots, self._volume, self._won = lots, volume, volume > 0
        self._accepted = accepted = lots.accepted(volume)
        self._is_excluded = group_sum(lots.exclusive_group, accepted) > accepted

        # A parent of 0 MW costs nothing, so it holds a child back only if it is itself held back.
        has_lost_parent = (lots.parent != NONE) & ~accepted[lots.parent]
        is_held = lots.any_in_decision((lots.stated_max > 0) | self._is_excluded | has_lost_parent)
        self._parent_lost = has_lost_parent & (is_held | ~lots.can_win)[lots.parent]

        left = 1 - group_sum(lots.shared_capacity, lots.ratio(volume))
        next_volume = np.maximum(lots.min_volume * ~self._won, lots.step).clip(max=lots.max_volume)
        has_no_room = (left < _CAPACITY_LEFT) | (left < lots.ratio(next_volume) - _CAPACITY_LEFT)
        self._is_crowded = has_no_room & (group_sum(lots.shared_capacity, self._won) > self._won)
        is_blocked = self._parent_lost | self._is_excluded | self._is_crowded
        self._is_kept_out = lots.any_in_decision(is_blocked)

    def win_conditions(self) -> WinConditions:
        """A parent keeps its minimum in every period, and a `together` group has one share."""
        lots, step_mw = self._lots, self._lots.horizon.step_mw
        smallest = np.maximum(np.maximum(lots.min_volume, lots.step), step_mw)
        return WinConditions(
            min_award=smallest * (lots.max_volume > 0),
            decision=lots.decision,
            is_open=~(self._is_kept_out | lots.is_together) & (lots.max_volume >= step_mw),
            is_free=~lots.any_in_decision(lots.offer_has_child),
            other_cost=np.zeros(len(lots)),
        )

    def explain(self, sales: Sales, price: Floats) -> Reasons:
        lots, volume, won, accepted = self._lots, self._volume, self._won, self._accepted
        rules, hours = lots.horizon.terms.rules, lots.horizon.hours[lots.period]
        margin = price_margin(sales, sales.price, price, rules)

        def loses(group: Indices, size: Floats) -> Mask:
            gain, worth = (group_sum(group, x * size * hours) for x in (margin, abs(price)))
            return gain < -SAME_PRICE * worth

        block_loses = lots.is_block & loses(lots.decision, lots.scale)
        is_carried = lots.is_block & ~block_loses
        if (has_winning_child := mask_of(len(lots), lots.parent[accepted])).any():
            family_loses = np.zeros(len(lots), dtype=bool)
            for family in lots.subfamilies(accepted):  # A lot's own subfamily comes last.
                family_loses = np.where(family == NONE, family_loses, loses(family, volume))
            is_carried |= lots.any_in_decision(has_winning_child) & ~family_loses
        is_held = block_loses | won & (rules.prices_support_awards | (rules.pricing == "relaxed"))
        is_empty, is_block = lots.stated_max == 0, lots.is_block
        # Prices that need not support the awards may be above an offer that is not needed.
        is_passed_over = (margin > 0) & (not rules.prices_support_awards)
        reasons = [
            (is_empty & lots.is_parent & accepted, _BASKET_WON),
            (is_empty & lots.is_parent, _BASKET_LOST),
            (is_empty, NO_VOLUME),
            ((lots.max_volume == 0) & lots.is_together, _NOT_WHOLE_TOGETHER),
            (lots.max_volume == 0, _NOT_WHOLE),
            (won & (margin < 0) & lots.is_together & ~block_loses, _CARRIED_TOGETHER),
            (won & (margin < 0) & is_carried, _CARRIED),
            (won & (margin < 0), NEEDED_WHOLE),
            ((margin < 0) & (block_loses | ~is_block), TOO_DEAR),
            ((volume >= lots.max_volume) & (margin > 0), IN_THE_MONEY),
            *marginal_rules(won & (margin == 0), sales.price, price),
            (self._parent_lost, _PARENT_LOST),
            (self._is_excluded, _EXCLUDED),
            (self._is_crowded & won, _SHARES),
            (self._is_crowded, _CROWDED_OUT),
            (is_block & lots.is_together & (is_held | self._is_kept_out), _HELD_TOGETHER),
            (is_block & self._is_kept_out & ~block_loses, _HELD_ELSEWHERE),
            (is_block & is_held, _HELD),
            (~won & (lots.min_volume > 0), _TOO_LUMPY),
            *marginal_rules(margin == 0, sales.price, price),
            (is_passed_over & (~won | (rules.pricing != "relaxed")), NOT_NEEDED),
            (won, IN_THE_MONEY),
        ]
        return select_reasons(sales, margin, reasons, _PASSED_OVER)


def _check_bounds_and_links(lots: Lots, published: PublishedSales) -> Iterator[str]:
    volume, won = published.volume, lots.accepted(published.volume)
    block_volume = max_by(lots.decision, volume, lowest=-np.inf)[lots.decision]
    rounding_error = 2 / lots.steps_per_unit
    share = lots.ratio((volume - rounding_error).clip(min=0))
    group_volume = max_by(lots.decision, share)[lots.decision] * lots.stated_max
    is_behind = lots.is_together & (volume + rounding_error < group_volume)
    has_rival = group_sum(lots.exclusive_group, won) > 1
    is_overfull = group_sum(lots.shared_capacity, lots.ratio(volume)) > 1 + _OVERFILL_TOLERANCE
    is_wrong = {
        "the volume is above the offer's maximum": volume > lots.stated_max,
        "the volume is under the offer's minimum": won & (volume < lots.stated_min),
        "the block wins more in another period": ~lots.is_together & (volume != block_volume),
        "another offer that it is together with wins a larger share": is_behind,
        "it wins without its parent": won & (lots.parent != NONE) & ~won[lots.parent],
        "another offer of its exclusive_group wins too": won & has_rival,
        "its shared_capacity is used more than once": won & is_overfull,
    }
    for message, sales in is_wrong.items():
        yield from published.problems_where(sales, message)


def _check_price_support(lots: Lots, published: PublishedSales) -> Iterator[str]:
    """Check that, with its binaries fixed, no offer would earn more from another volume."""
    volume, near = published.volume, published.volume_tolerance * published.perturbation_scale
    won = lots.accepted(volume)
    gain, tolerance = (
        group_sum(lots.decision, each * lots.scale * lots.horizon.hours[lots.period])
        for each in published.margin(lots.period, published.price, lots.price)
    )
    has_binary = (lots.min_volume > 0) | (lots.exclusive_group != NONE) | lots.is_parent
    parent_lost = (lots.parent != NONE) & ~won[lots.parent]
    is_free = won | ~lots.any_in_decision(has_binary | parent_lost)
    wants_more = is_free & (gain > tolerance) & (volume < lots.max_volume - near)
    can_fall = volume > lots.min_volume + near

    # A full shared capacity excuses an offer, unless a member that earns less could make room.
    group = lots.shared_capacity
    unused = 1 - group_sum(group, lots.ratio(volume) + _UNDERFILL_TOLERANCE)
    is_full = (group != NONE) & (unused * lots.max_volume < near)
    earns = np.where(can_fall & ~lots.is_block, (gain + tolerance) * lots.max_volume, np.inf)
    lowest_earning = take_or(-max_by(group, -earns, lowest=-np.inf), group, np.inf)
    is_outbid = lots.is_block | ((gain - tolerance) * lots.max_volume <= lowest_earning)
    yield from published.problems_where(
        wants_more & ~(lots.any_in_decision(is_full) & is_outbid),
        "the price is above the offered price, but not all is taken",
    )
    yield from published.problems_where(
        can_fall & (gain < -tolerance),
        "the price is under the offered price, but it wins more than it must",
    )
