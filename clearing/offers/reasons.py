"""Tell each sale why it won or lost.

A supplier lists rules, each a mask of sales with an explanation. The first that applies is used.
"""

from typing import NamedTuple

import numpy as np

from clearing.documents.result import Reason
from clearing.documents.terms import Rules
from clearing.model.arrays import Floats, Mask
from clearing.model.sales import SAME_PRICE, Sales

# What `{standing}` says of a sale, by the sign of its margin.
_STANDING = {
    1: "In the money",
    0: "At the clearing price",
    -1: "Its block as a whole is not above the clearing prices",
}


class Explanation(NamedTuple):
    """A reason's code and its sentence, which must tell nothing of rivals.

    The sentence may use `{margin}`, `{standing}` and `{offer}`.
    """

    code: Reason
    sentence: str


ReasonRules = list[tuple[Mask, Explanation]]

NO_VOLUME = Explanation("no_volume", "Nothing was offered.")
TOO_DEAR = Explanation(
    "too_dear", "Too dear: the offered price is {margin} above the clearing price."
)
_MARGINAL = Explanation(
    "marginal", "Marginal: the offered price is the clearing price, so only the need is taken."
)
IN_THE_MONEY = Explanation(
    "in_the_money", "In the money: the clearing price is {margin} above the offered price."
)
_WITHIN_STEP = Explanation(
    "marginal", "Marginal: the offered price is less than one price step under the clearing price."
)
NEEDED_WHOLE = Explanation(
    "needed_whole",
    "Won although {margin} above the clearing price, because it was part of the cheapest "
    "mix that meets the need. Make-whole covers any loss.",
)
NOT_NEEDED = Explanation(
    "not_needed",
    "Not all is taken, although the clearing price is {margin} above the offered price. "
    "The awards are the cheapest mix that meets the need, and the price is set after them.",
)


def held_back(cause: str) -> Explanation:
    return Explanation("held_back", f"In the money, but not all is taken: {cause}.")


def price_margin(offered: Floats, price: Floats, rules: Rules) -> Floats:
    """Return the price less the offered price, or exactly 0 if they differ only by rounding."""
    margin, noise = price - offered, SAME_PRICE * np.maximum(abs(price), abs(offered))
    is_rounding = (margin > 0) & (margin < (rules.price_step or 0.0) - noise)
    return np.where((abs(margin) > noise) & ~is_rounding, margin, 0)


def marginal_rules(applies: Mask, offered: Floats, price: Floats) -> ReasonRules:
    """Return the rules for sales with no margin, whose price may have been rounded up a step."""
    is_rounded = price - offered > SAME_PRICE * np.maximum(abs(price), abs(offered))
    return [(applies & is_rounded, _WITHIN_STEP), (applies, _MARGINAL)]


def select_reasons(
    sales: Sales, margin: Floats, rules: ReasonRules, otherwise: Explanation
) -> list[tuple[Reason, str]]:
    """Return the code and the sentence of the first rule that applies to each sale."""
    explanations = [*(explanation for _, explanation in rules), otherwise]
    chosen = np.select([applies for applies, _ in rules], range(len(rules)), len(rules))
    units = [good.unit for good in sales.goods]
    columns = chosen, margin, sales.good, sales.offer
    # The periods of a block mostly share one sentence, which is then formatted only once.
    is_new = (np.diff(columns, prepend=-1) != 0).any(axis=0)
    distinct = [
        (
            explanations[rule].code,
            explanations[rule].sentence.format(
                margin=f"{abs(size):.5g} per {units[good]} and hour",
                standing=_STANDING[(size > 0) - (size < 0)],
                offer=sales.offers[offer],
            ),
        )
        for rule, size, good, offer in zip(
            *(each[is_new].tolist() for each in columns), strict=True
        )
    ]
    return [distinct[index] for index in (np.cumsum(is_new) - 1).tolist()]
