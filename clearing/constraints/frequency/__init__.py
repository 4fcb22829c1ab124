"""Frequency security, against a fall and a rise. Start with `limits.py`.

contingencies.py    which losses must be secured, and which response counts against each
limits.py           the RoCoF, steady-state and nadir limits, as rows of the program
nadir.py            the nadir limit of ramps, as tangent cuts
simulated_cuts.py   the limits with controllers or damping, as cuts from simulation
held_controllers.py what the limits do where held droops or relays themselves swing too far
cones.py            the limits in cvxpy: `frequency_limits`, which `conic` also uses
security.py         what the rounded awards do in each contingency
valuation.py        prices, from the duals of the limits
check.py            what `verify` checks of those figures and prices
"""
