"""Make-whole payments, which keep each winner from ending below its offered cost."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from math import fsum

from clearing.documents.result import MakeWhole
from clearing.model.supplier import Account

# Prices have nine digits, so a marginal offer can seem short by this fraction of the sums at stake.
_PRICE_NOISE = 2e-8


def compute_make_whole(accounts: Iterable[Account]) -> list[MakeWhole]:
    owed: dict[tuple[str, str], float] = defaultdict(float)
    together = defaultdict(list)
    for account in accounts:
        key = account.offer.provider, account.offer.id
        if account.stands_alone:
            owed[key] += _amount_owed([account])
        else:
            together[key].append(account)
    owed |= {key: _amount_owed(own) for key, own in together.items()}
    return [
        MakeWhole(provider=provider, offer=offer, amount=amount)
        for (provider, offer), amount in sorted(owed.items())
        if amount
    ]


def _amount_owed(accounts: Sequence[Account]) -> float:
    """An offer bears any loss that it forced itself."""
    least_profit = min(0.0, fsum(each.forced_profit for each in accounts))
    owed = least_profit + fsum(each.cost - each.paid - each.kept_value for each in accounts)
    at_stake = fsum(each.turnover for each in accounts)
    return owed if owed > _PRICE_NOISE * at_stake else 0.0
