"""What the operator would pay is sealed until the auction has cleared, as the offers are."""

from clearing.documents.requirements import Requirement
from clearing.documents.terms import Terms


def without_steps(terms: Terms) -> Terms:
    """They are still valid terms, so that a provider's program can read them."""
    return terms.model_copy(update={"requirements": list(map(_sealed, terms.requirements))})


def _sealed(requirement: Requirement) -> Requirement:
    if requirement.steps and not requirement.has_minimum:
        # Steps with no minimum start from 0, so this says nothing that is not so.
        least = "min_mw" if requirement.kind == "response" else "min_mws"
        requirement = requirement.model_copy(update={least: 0.0})
    return requirement.model_copy(update={"steps": []})
