"""The least loss that each period secures, whatever clears. Plant that could pass it can trip."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from clearing.documents.base import BaseOffer
from clearing.documents.periods import Period
from clearing.documents.plant import EnergyOffer
from clearing.documents.services import LossReductionOffer
from clearing.model.arrays import Floats


class SecuredLosses(NamedTuple):
    """In MW, by period. Infinite where no loss is secured, so that no unit is larger."""

    of_supply_mw: Floats
    of_demand_mw: Floats


def least_secured_losses(
    periods: Sequence[Period], offers: Iterable[tuple[BaseOffer, Sequence[int]]]
) -> SecuredLosses:
    """Each named loss counts after all its offered reductions, and each `credible_loss` at the
    output that its offer forces. An offer comes with the places of its periods."""
    reductions_mw: dict[tuple[int, str], float] = defaultdict(float)
    declared_mw: dict[int, list[float]] = defaultdict(list)
    for offer, span in offers:
        if isinstance(offer, LossReductionOffer):
            for at in span:
                reductions_mw[at, offer.loss] += offer.max_mw
        elif isinstance(offer, EnergyOffer) and offer.is_declared_loss:
            for at in span:
                declared_mw[at].append(offer.forced_unit_mw(periods[at].id))

    def reduced_mw(at: int, losses_mw: dict[str, float]) -> list[float]:
        return [max(mw - reductions_mw[at, name], 0.0) for name, mw in losses_mw.items() if mw]

    of_supply = (reduced_mw(at, p.losses_mw) + declared_mw[at] for at, p in enumerate(periods))
    of_demand = (reduced_mw(at, p.demand_losses_mw) for at, p in enumerate(periods))
    return SecuredLosses(
        np.array([max(each, default=np.inf) for each in of_supply]),
        np.array([max(each, default=np.inf) for each in of_demand]),
    )
