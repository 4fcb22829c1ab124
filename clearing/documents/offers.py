"""Every kind of offer."""

from typing import Annotated

from pydantic import Field

from clearing.documents.base import BaseOffer
from clearing.documents.generators import GeneratorOffer
from clearing.documents.plant import RenewableOffer, StorageOffer, UnitResponse
from clearing.documents.products import Shape
from clearing.documents.services import (
    InertiaOffer,
    LossReductionOffer,
    ResponseOffer,
    ServiceOffer,
)

__all__ = [
    "AnyServiceOffer",
    "BaseOffer",
    "GeneratorOffer",
    "InertiaOffer",
    "LossReductionOffer",
    "Offer",
    "PlantOffer",
    "RenewableOffer",
    "ResponseOffer",
    "ServiceOffer",
    "Shape",
    "StorageOffer",
    "UnitResponse",
]

AnyServiceOffer = ResponseOffer | InertiaOffer | LossReductionOffer
PlantOffer = GeneratorOffer | RenewableOffer | StorageOffer
Offer = Annotated[AnyServiceOffer | PlantOffer, Field(discriminator="kind")]
