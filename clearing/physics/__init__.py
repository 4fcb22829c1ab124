"""The swing equation as the auction works it out: in closed form, or in fixed steps.

Nothing here uses a solver. `clearing.simulation` is the independent simulator that checks it.
"""
