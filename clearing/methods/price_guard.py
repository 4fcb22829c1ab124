"""The price guard: a book whose bill is far above that under `relaxed` prices takes those prices.

A large all-or-nothing offer can leave a remainder that no rival's minimum fits. Its owner's tiny,
dear offer then fills that, and would set everyone's price. Relaxed prices see no lumps.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from math import fsum

from clearing.documents.goods import Times
from clearing.methods.pricing import Pricing
from clearing.model.book import Book
from clearing.model.sales import Awards
from clearing.settle.book import Cleared, Settled, settle
from clearing.settle.make_whole import make_whole

# The prices' last digits alone move a bill by this fraction of the sums at stake.
_SAME_BILL = 1e-8
# A difference under this is no money, in the solvers' units: half a cent on a large grid.
_NO_MONEY = 0.005
# Up to this many rows of awards in a market, the relaxed prices take next to no time.
_SMALL_MARKET = 2000
# The search's own relaxation is tighter, and its prices need not be the lowest. So it rules a
# book out only if the bill uses no more than this part of the room that the guard allows.
_SURELY_WITHIN = 0.5


def settled_with_guard(cleared: Cleared, shapes: Sequence[Times]) -> Settled:
    book, rules = cleared.book, cleared.book.horizon.terms.rules
    settled = settle(cleared, shapes)
    if rules.price_guard is None or rules.pricing == "relaxed" or cleared.relaxed_payments is None:
        return settled
    bill, room = _bill(settled), rules.price_guard - 1
    if _is_large(book) and not _is_past(bill, cleared.relaxed_payments, _SURELY_WITHIN * room):
        return settled

    chosen = settled
    for relaxed in _at_relaxed_prices(cleared, shapes):
        at_stake = fsum(abs(account.paid) for account in relaxed.accounts)
        noise = _SAME_BILL * at_stake + _NO_MONEY * book.horizon.unit_money
        if _is_past(_bill(chosen) - noise, _bill(relaxed), room):
            chosen = relaxed
    if chosen is not settled:
        for row in chosen.prices:
            row.guarded = True
        chosen.warnings.append(
            f"The price_guard gave {book.horizon.name} the relaxed prices, at which the bill is "
            f"{_bill(chosen):,.2f}. At {rules.pricing} prices it would have been {bill:,.2f}."
        )
    return chosen


def _at_relaxed_prices(cleared: Cleared, shapes: Sequence[Times]) -> Iterator[Settled]:
    """With the offers as they were made, and then with the losing lumps' negative prices at 0.

    A vast lump that cannot win risks nothing by its bid, and could raise the first bill at will.
    """
    book = cleared.book.with_relaxed_pricing()
    pricing, is_off = Pricing(book, cleared.awards), Awards.joined(cleared.awards).on == 0
    for unbid in [None, is_off] if (is_off & (book.sales.price < 0)).any() else [None]:
        prices = pricing.relaxed(cleared.most_unmet, unbid)
        yield settle(replace(cleared, book=book, prices=prices), shapes)


def _bill(settled: Settled) -> float:
    owed = (row.amount for row in make_whole(settled.accounts))
    return fsum((*(account.paid for account in settled.accounts), *owed))


def _is_past(bill: float, relaxed_bill: float, room: float) -> bool:
    """`bill > price_guard x relaxed_bill`, in a form that also holds for a bill under 0."""
    return bill - relaxed_bill > room * abs(relaxed_bill)


def _is_large(book: Book) -> bool:
    return len(book.sales) / len(book.horizon) * len(book.horizon.terms.periods) > _SMALL_MARKET
