"""How much of a clearing's memory an offer takes, for a service to set its limits by."""

from clearing.documents.offers import GeneratorOffer, Offer, ServiceOffer
from clearing.documents.terms import Terms

# Plant has several products, and more variables and rows for each. These come from measurement.
PLANT_WEIGHT = 8
CREDIBLE_LOSS_WEIGHT = 16


def modelled_size(terms: Terms, offer: Offer) -> int:
    """In units of one offer of a service in one period. Forecasts never change it."""
    periods = len(offer.periods or terms.periods)
    if isinstance(offer, ServiceOffer):
        return periods
    if not isinstance(offer, GeneratorOffer):
        return periods * PLANT_WEIGHT
    units = 1 if offer.ramp_mw_per_h is None else offer.units
    return periods * units * (CREDIBLE_LOSS_WEIGHT if offer.credible_loss else PLANT_WEIGHT)
