"""The optimisation model, in cvxpy."""
