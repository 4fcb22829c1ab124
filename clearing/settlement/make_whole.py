"""Make-whole payments, which keep each winner from ending below its offered cost."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from math import fsum

from clearing.documents.result import MakeWhole
from clearing.model.supplier import Account

# Prices have nine digits, so a marginal offer can seem short by this fraction of its turnover.
_PRICE_NOISE = 2e-8


def compute_make_whole(accounts: Iterable[Account]) -> list[MakeWhole]:
    """Return what each offer is owed on top of its payments, by provider and offer.

    An offer's accounts are netted, so a profit in one offsets a loss in another. An account that
    `stands_alone`, such as one period of an offer that links no periods, is made whole by itself.
    """
    owed: dict[tuple[str, str], float] = defaultdict(float)
    netted = defaultdict(list)
    for account in accounts:
        if account.stands_alone:
            owed[account.offer] += _amount_owed([account])
        else:
            netted[account.offer].append(account)
    owed |= {key: _amount_owed(own) for key, own in netted.items()}
    return [
        MakeWhole(provider=provider, offer=offer, amount=amount)
        for (provider, offer), amount in sorted(owed.items())
        if amount
    ]


def _amount_owed(accounts: Sequence[Account]) -> float:
    """Return the make-whole amount for accounts that are netted together.

        owed = max(0, cost - paid - kept_value + min(0, forced_profit))

    `kept_value` is the worth of the energy that a store gained. `forced_profit` is the profit on
    output that the offer itself forced, as by `must_run`: a loss on that is the provider's own.
    """
    own_loss = min(0.0, fsum(each.forced_profit for each in accounts))
    owed = own_loss + fsum(each.cost - each.paid - each.kept_value for each in accounts)
    turnover = fsum(each.turnover for each in accounts)
    return owed if owed > _PRICE_NOISE * turnover else 0.0
