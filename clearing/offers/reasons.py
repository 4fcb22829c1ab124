"""Tell each sale why it won or lost.

A supplier lists rules, each a mask of sales with an explanation. The first that applies is used.
"""

from string import Formatter
from typing import NamedTuple

import numpy as np

from clearing.documents.result import Reason
from clearing.documents.terms import Rules
from clearing.model.arrays import Floats, Indices, Mask, Objects, as_objects
from clearing.model.sales import SAME_PRICE, Sales
from clearing.model.supplier import Reasons

# What `{standing}` says of a sale whose margin is under 0, is 0, and is above 0.
_STANDING = as_objects(
    [
        "Its block as a whole is not above the clearing prices",
        "At the clearing price",
        "In the money",
    ]
)


class Explanation(NamedTuple):
    """A reason's code and its sentence, which must tell nothing of rivals.

    The sentence may use `{margin}`, `{standing}`, and the name of a link, such as `{parent}`.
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


def price_margin(sales: Sales, offered: Floats, price: Floats, rules: Rules) -> Floats:
    """Return the price less the offered price, or exactly 0 if they differ only by rounding."""
    margin, noise = price - offered, SAME_PRICE * np.maximum(abs(price), abs(offered))
    is_rounding = (margin > 0) & (margin < sales.counted_share * (rules.price_step or 0.0) - noise)
    return np.where((abs(margin) > noise) & ~is_rounding, margin, 0)


def marginal_rules(applies: Mask, offered: Floats, price: Floats) -> ReasonRules:
    """Return the rules for sales with no margin, whose price may have been rounded up a step."""
    is_rounded = price - offered > SAME_PRICE * np.maximum(abs(price), abs(offered))
    return [(applies & is_rounded, _WITHIN_STEP), (applies, _MARGINAL)]


def select_reasons(
    sales: Sales, margin: Floats, rules: ReasonRules, otherwise: Explanation
) -> Reasons:
    """Return the code and the sentence of the first rule that applies to each sale."""
    explanations = [*(explanation for _, explanation in rules), otherwise]
    chosen = np.select([applies for applies, _ in rules], range(len(rules)), len(rules))
    per_unit = as_objects([f" per {good.unit} and hour" for good in sales.goods])

    def words_for(placeholder: str, at: Indices) -> Objects:
        if placeholder == "standing":
            return np.asarray(_STANDING[1 + np.sign(margin[at]).astype(int)])
        if placeholder == "margin":
            sizes, place = np.unique(abs(margin[at]), return_inverse=True)
            figures = as_objects([f"{size:.5g}" for size in sizes.tolist()])
            return np.asarray(figures[place] + per_unit[sales.good[at]])
        return as_objects(list(map(repr, sales.offers.link_names(placeholder, sales.offer[at]))))

    sentences = np.empty(len(chosen), object)
    for rule in np.flatnonzero(np.bincount(chosen)).tolist():
        at, sentence = np.flatnonzero(chosen == rule), np.array("", object)
        for text, placeholder, _, _ in Formatter().parse(explanations[rule].sentence):
            sentence = (
                sentence + text + words_for(placeholder, at) if placeholder else sentence + text
            )
        sentences[at] = sentence
    return Reasons(as_objects([each.code for each in explanations])[chosen], sentences)
