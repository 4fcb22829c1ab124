"""Charges for people: each payer's name, and its total over many periods."""

from collections import defaultdict
from collections.abc import Iterable
from decimal import Decimal
from typing import NamedTuple

from clearing.documents.result import Charge

OPERATOR_LABEL = "The operator"
_KINDS = {"up": "loss of supply", "down": "loss of demand", None: "not due to a loss"}


class PayerTotal(NamedTuple):
    """What one loss, or the operator, pays in all."""

    label: str
    kind: str
    largest_mw: float | None
    make_whole: Decimal
    amount: Decimal


def payer_label(charge: Charge) -> str:
    """Return the name of a loss, or of a unit with its provider, or else the operator's."""
    if charge.loss is None:
        return OPERATOR_LABEL
    return f"{charge.loss} ({charge.provider})" if charge.provider else charge.loss


def payer_kind(charge: Charge) -> str:
    """Return in words what kind of loss a charge is for."""
    return _KINDS[charge.direction]


def sum_money(amounts: Iterable[float]) -> Decimal:
    """Add floats that are whole cents, exactly."""
    return sum((Decimal(f"{each:.2f}") for each in amounts), Decimal("0.00"))


def totals_by_payer(charges: Iterable[Charge]) -> list[PayerTotal]:
    """Return each payer's total, with the largest first and the operator last."""
    by_payer = defaultdict(list)
    for charge in charges:
        by_payer[charge.loss, charge.provider, charge.direction].append(charge)
    totals = [
        PayerTotal(
            label=payer_label(own[0]),
            kind=payer_kind(own[0]),
            largest_mw=None if loss is None else max(each.loss_mw or 0.0 for each in own),
            make_whole=sum_money(each.make_whole for each in own),
            amount=sum_money(each.amount for each in own),
        )
        for (loss, *_), own in by_payer.items()
    ]
    return sorted(totals, key=lambda each: (each.largest_mw is None, -each.amount, each.label))
