"""How far a unit's output may move from each slot to the next."""

from math import inf
from typing import NamedTuple

import numpy as np

from clearing.documents.generators import GeneratorOffer
from clearing.model.arrays import Floats, Mask
from clearing.offers.plant import Plant


class Rate(NamedTuple):
    """Upwards or downwards. Each figure is about the step into a slot from the one before."""

    step_mw: Floats  # the largest change of output while a unit stays on
    edge_mw: Floats  # the most output in its first slot on, or in its last
    with_reserve_mw: Floats  # the same for its output and its spinning reserve together


def rates(fleet: Plant[GeneratorOffer]) -> tuple[Rate, Rate]:
    """Output changes at most at its rate, from the middle of one slot to that of the next.

    In its first period on, or its last, a unit gives at most its stated limit, or else one period's
    ramp. In a gap it ramps from or to its minimum.
    """
    slots, each = fleet.slots, fleet.each
    min_mw, max_mw = each(lambda offer: offer.min_mw), each(lambda offer: offer.max_mw)
    first_h = fleet.horizon.timeline.first_h
    hours_before = slots.before(slots.hours, each(lambda offer: offer.initial_period_h or first_h))
    apart_h = (hours_before + slots.hours) / 2
    was_offered = slots.is_first | slots.is_offered[slots.previous]
    are_periods = slots.is_offered & was_offered

    def rate(mw_per_h: Floats, stated_mw: Floats, is_period: Mask, own_h: Floats) -> Rate:
        ramp_mw = mw_per_h * np.where(are_periods, apart_h, own_h)
        in_period_mw = np.where(stated_mw < inf, stated_mw, ramp_mw)
        most_mw = np.where(is_period, in_period_mw, min_mw + ramp_mw / 2).clip(min_mw, max_mw)
        step_mw = np.minimum(mw_per_h * apart_h, max_mw)
        return Rate(step_mw, np.minimum(most_mw, min_mw + ramp_mw), most_mw)

    start_up_mw = each(lambda offer: inf if offer.start_up_mw is None else offer.start_up_mw)
    shut_down_mw = each(lambda offer: inf if offer.shut_down_mw is None else offer.shut_down_mw)
    return (
        rate(each(lambda offer: offer.rise_mw_per_h), start_up_mw, slots.is_offered, slots.hours),
        rate(each(lambda offer: offer.fall_mw_per_h), shut_down_mw, was_offered, hours_before),
    )
