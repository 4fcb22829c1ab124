"""The three ways to model the nadir limit. Those with cones import cvxpy, so only when chosen."""

from clearing.documents.terms import Rules
from clearing.solve.search import WholeSearch


def whole_search(rules: Rules) -> WholeSearch | None:
    """None for the default, which searches with tangents, and where there is no limit to model."""
    if rules.formulation == "convex" or rules.security == "report":
        return None
    from clearing.methods import conic, intervals

    return {"conic": conic.search, "intervals": intervals.search}[rules.formulation]
