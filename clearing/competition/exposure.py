"""What the operator would pay if every period were short.

A shortfall makes its penalty the marginal price, and every winner is paid that price, whatever it
offered. The limits are homogeneous in the loss and in the goods that secure it. So by duality all
of those goods together earn the `shortfall_price` for each MW that they secure, and a period pays

    at most  shortfall_price x largest loss x hours

The same holds for a requirement's minimum, and for demand at the `unserved_price`. A bill comes
nearest to the bound when the book is only just short.
"""

from math import fsum

from clearing.documents.fields import Document
from clearing.documents.periods import Period
from clearing.documents.requirements import Requirement
from clearing.documents.terms import Terms


class ShortfallExposure(Document):
    """The most that shortfall prices could pay the winners, in money, over all the periods."""

    total: float
    """The sum of the parts below."""
    security: float
    """`rules.shortfall_price` x the largest loss x hours, in a fall and in a rise."""
    requirements: dict[str, float]
    """For each requirement with a minimum, by id: its shortfall price x that minimum x hours."""
    energy: float
    """`rules.unserved_price` x demand x hours."""


def shortfall_exposure(terms: Terms) -> ShortfallExposure:
    """Work out what a market could pay if its offers fell just short in every period.

    Every winner of a short period is paid by the shortfall price, and not by its offer. The bound
    leaves out make-whole amounts, requirements' steps, and the rounding up to a `price_step`.

    Args:
        terms: A `Market`. Its offers are not read.

    Returns:
        The bound and its parts, in the market's currency.
    """
    rules, periods = terms.rules, {each.id: each for each in terms.periods}
    loss_mwh = fsum(each.hours * _largest_losses_mw(each) for each in terms.periods)
    demand_mwh = fsum(each.hours * (each.demand_mw or 0.0) for each in terms.periods)
    security = round(rules.shortfall_price * loss_mwh, 2) if rules.security == "enforce" else 0.0
    energy = round(rules.unserved_price * demand_mwh, 2)
    requirements = {
        each.id: round(terms.shortfall_price_of(each) * _volume_hours_to_buy(each, periods), 2)
        for each in terms.requirements
        if each.has_minimum
    }
    total = round(fsum([security, energy, *requirements.values()]), 2)
    return ShortfallExposure(
        total=total, security=security, requirements=requirements, energy=energy
    )


def _largest_losses_mw(period: Period) -> float:
    return sum(max(x.values(), default=0.0) for x in (period.losses_mw, period.demand_losses_mw))


def _volume_hours_to_buy(requirement: Requirement, periods: dict[str, Period]) -> float:
    """Sum a requirement's minimum over its periods' hours, less what is held and so is not paid."""
    return fsum(
        x.hours * max(requirement.limits(x.id).least - requirement.held_volume(x.held_mw), 0.0)
        for x in map(periods.__getitem__, requirement.periods or periods)
    )
