"""Every kind of offer and of need. Nothing else in the clearing names one."""

from clearing.constraints.energy import EnergyBalance
from clearing.constraints.frequency.limits import FrequencyFall, FrequencyRise
from clearing.constraints.requirements import Requirements
from clearing.documents.energy_offers import GeneratorOffer, RenewableOffer, StorageOffer
from clearing.documents.service_offers import InertiaOffer, LossReductionOffer, ResponseOffer
from clearing.model.subproblem import Kinds
from clearing.offers.generators import Generators
from clearing.offers.renewables import Renewables
from clearing.offers.services import Services
from clearing.offers.storage import Storage

KINDS = Kinds(
    suppliers={
        ResponseOffer: Services,
        InertiaOffer: Services,
        LossReductionOffer: Services,
        GeneratorOffer: Generators,
        RenewableOffer: Renewables,
        StorageOffer: Storage,
    },
    constraints=[FrequencyFall, FrequencyRise, EnergyBalance, Requirements],
)
