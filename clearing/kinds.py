"""The kinds of offer and of constraint that a clearing is built from.

Offers need no entry here. Their kinds are listed once, in `clearing.documents.offers`, and each is
cleared by the supplier in `clearing.offers` whose `offer_type` it is, or derives from.
"""

from importlib import import_module
from pkgutil import iter_modules

from clearing import offers
from clearing.constraints.energy import EnergyBalance
from clearing.constraints.frequency.limits import FrequencyFall, FrequencyRise
from clearing.constraints.requirements import Requirements
from clearing.documents.base_offer import BaseOffer
from clearing.documents.offers import OFFER_KINDS
from clearing.model.subproblem import AnySupplier, Kinds


def _find_suppliers() -> dict[type[BaseOffer], type[AnySupplier]]:
    """Pair each kind of offer with the supplier of its nearest base class."""
    modules = [import_module(m.name) for m in iter_modules(offers.__path__, "clearing.offers.")]
    classes = (
        each for module in modules for each in vars(module).values() if isinstance(each, type)
    )
    by_type = {vars(each)["offer_type"]: each for each in classes if "offer_type" in vars(each)}
    return {
        document: by_type[base]
        for document in OFFER_KINDS.values()
        for base in reversed(document.__mro__)
        if base in by_type
    }


KINDS = Kinds(
    suppliers=_find_suppliers(),
    constraints=[FrequencyFall, FrequencyRise, EnergyBalance, Requirements],
)
