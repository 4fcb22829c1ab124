"""Every kind of offer and of need. Nothing else in the clearing names one."""

from clearing.documents.generators import GeneratorOffer
from clearing.documents.plant import RenewableOffer, StorageOffer
from clearing.documents.services import InertiaOffer, LossReductionOffer, ResponseOffer
from clearing.model.book import Kinds
from clearing.needs.energy import Energy
from clearing.needs.frequency.need import Fall, Rise
from clearing.needs.requirements.need import Requirements
from clearing.offers.generators.supplier import Generators
from clearing.offers.renewables import Renewables
from clearing.offers.services.supplier import Services
from clearing.offers.storage import Stores

KINDS = Kinds(
    suppliers={
        ResponseOffer: Services,
        InertiaOffer: Services,
        LossReductionOffer: Services,
        GeneratorOffer: Generators,
        RenewableOffer: Renewables,
        StorageOffer: Stores,
    },
    needs=[Fall, Rise, Energy, Requirements],
)
