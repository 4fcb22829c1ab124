"""The need itself: how much can help it, and its rows of the result."""

from collections.abc import Iterator

import numpy as np

from clearing.documents.result import RequirementOutcome, round_price
from clearing.model.arrays import Floats, largest_by
from clearing.model.horizon import Horizon
from clearing.model.need import Need, NeedCheck, Supplied, Valuation
from clearing.model.program import Builder
from clearing.model.published import PublishedPeriods
from clearing.model.sales import Awards, Sales
from clearing.needs.requirements.check import check
from clearing.needs.requirements.demands import Demands
from clearing.needs.requirements.rows import RequirementValuation, Staircases


class Requirements(Need):
    @classmethod
    def applies(cls, horizon: Horizon) -> bool:
        requirements = horizon.terms.requirements
        return any(each.holds_in(period.id) for each in requirements for period in horizon.periods)

    def __init__(self, horizon: Horizon, sales: Sales) -> None:
        super().__init__(horizon, sales)
        self.demands = Demands(horizon, sales)

    def useful(self) -> Floats:
        """Twice a plain minimum. Where more can do harm, every unit of an award must be counted."""
        demands, entries = self.demands, self.demands.weights.tocoo()
        has_negative = largest_by(entries.row, entries.data < 0, len(demands)) > 0
        is_plain = ~has_negative & np.isinf(demands.most)
        enough = np.where(is_plain[entries.row], demands.least[entries.row] / entries.data, np.inf)
        return 2 * largest_by(entries.col, enough, len(self.sales.totals))

    def formulate(self, builder: Builder, supplied: Supplied) -> Staircases:
        return Staircases(self.demands, builder, supplied)

    def outcomes(self, awards: Awards, valuation: Valuation) -> Iterator[RequirementOutcome]:
        assert isinstance(valuation, RequirementValuation)
        demands, horizon, rules = self.demands, self.horizon, self.horizon.terms.rules
        volume, shortfall = (
            np.round(figure(awards.volume), horizon.decimals) + 0.0
            for figure in (demands.volume, demands.shortfall)
        )
        for at, requirement in enumerate(demands.requirements):
            price = round_price(valuation.prices[at])
            yield RequirementOutcome(
                id=requirement.id,
                **horizon.periods[demands.period[at]].stamp,
                volume=volume[at],
                shortfall=shortfall[at],
                price=rules.up_to_price_step(price),
                unrounded_price=price if rules.price_step else None,
            )

    def check(self, awards: Awards, published: PublishedPeriods) -> NeedCheck:
        return check(self.demands, awards, published)
