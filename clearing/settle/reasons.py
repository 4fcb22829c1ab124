"""Why each lot won or lost, told from its own provider's offers and the public prices alone."""

import numpy as np

from clearing.arrays import NONE, Floats, Indices, Mask, count, summing
from clearing.book import Book, Product
from clearing.documents.result import Reason

# Prices this close, as a fraction, are the same price.
SAME_PRICE = 1e-5

_SENTENCES: dict[Reason, str] = {
    "no_volume": "Nothing was offered.",
    "in_the_money": "In the money: the clearing price is {margin} above the offered price.",
    "marginal": "Marginal: the offered price is the clearing price, so only the need is taken.",
    "too_dear": "Too dear: the offered price is {margin} above the clearing price.",
    "parent_lost": "In the money, but its parent {parent!r} lost in this period.",
    "sibling_won": "In the money, but another of your offers in group {group!r} won instead.",
    "too_lumpy": "In the money but too lumpy: its minimum would not have cut the total cost.",
    "carried_by_link": (
        "Won although {margin} above the clearing price, "
        "because its block or its children gain more than that loses."
    ),
    "held_by_link": (
        "In the money in this period, but the block is not worth more over all of its periods."
    ),
    "needed_whole": (
        "Won although {margin} above the clearing price, because it was part of the cheapest "
        "secure mix. Make-whole covers any loss."
    ),
    "not_running": "No unit is on in this period.",
    "held_back": "In the money, but not all is taken: {cause}.",
    "charging": "Charging, and paying the clearing price for it.",
    "own_trip": (
        "Not paid the clearing price, because the loss to secure is this unit's own trip, "
        "which takes its inertia and response with it."
    ),
    "comes_with_running": "It comes with running, and inertia has no price in this period.",
}


def sentence(
    reason: Reason, margin: float, unit: str, text: str | None = None, **names: str | None
) -> str:
    """The code's usual sentence, or this text, filled in."""
    return (text or _SENTENCES[reason]).format(margin=f"{margin:.5g} per {unit} and hour", **names)


def explain(book: Book, volume: Floats, price: Floats) -> list[tuple[Reason, str]]:
    """A code and a sentence for each lot."""
    lots = book.lots
    margin = price - lots.price
    margin[abs(margin) <= SAME_PRICE * np.maximum(abs(price), abs(lots.price))] = 0.0
    won, is_full = volume > 0, volume >= lots.most
    block_gain = np.bincount(lots.decision, margin * book.hours[lots.period])[lots.decision]
    block_worth = np.bincount(lots.decision, abs(price) * book.hours[lots.period])[lots.decision]
    is_block = np.bincount(lots.decision)[lots.decision] > 1
    has_winning_child = np.isin(np.arange(len(lots)), lots.parent[won])
    is_excluded = _another_won(lots.exclusive_group, won)
    rival_won = is_excluded | _another_won(lots.shared_capacity, won)
    block_loses = is_block & (block_gain < -SAME_PRICE * block_worth)
    parent_lost = (lots.parent != NONE) & ~won[lots.parent]

    # The first that applies.
    rules: list[tuple[Reason, Mask]] = [
        ("no_volume", lots.most == 0),
        ("carried_by_link", won & (margin < 0) & (has_winning_child | is_block & ~block_loses)),
        ("needed_whole", won & (margin < 0)),
        ("too_dear", margin < 0),
        ("in_the_money", is_full & (margin > 0)),
        ("marginal", won & (margin == 0)),
        ("parent_lost", parent_lost),
        ("sibling_won", rival_won & (~won | (lots.shared_capacity != NONE))),
        (
            "held_by_link",
            is_block & (won | block_loses | lots.in_any_period(parent_lost | rival_won)),
        ),
        ("too_lumpy", ~won & (lots.least > 0)),
        ("marginal", margin == 0),
        ("in_the_money", won),
        ("too_lumpy", (lots.parent != NONE) | (lots.exclusive_group != NONE) | is_block),
    ]
    chosen = np.select([applies for _, applies in rules], range(len(rules)), len(rules))
    codes: list[Reason] = [*(code for code, _ in rules), "marginal"]
    unit = np.where(lots.product == Product.inertia, "MW.s", "MW")
    rows = zip(
        *(each.tolist() for each in (chosen, lots.offer, abs(margin), unit, is_excluded)),
        strict=True,
    )
    explained = []
    for rule, index, size, per, by_exclusive_group in rows:
        offer = book.offers[index]
        group = offer.exclusive_group if by_exclusive_group else offer.shared_capacity
        text = sentence(codes[rule], size, per, parent=offer.parent, group=group)
        explained.append((codes[rule], text))
    return explained


def _another_won(group: Indices, won: Mask) -> Mask:
    winners = np.append(summing(group, count(group)) @ won, 0.0)[group]
    return np.asarray(winners > won)
