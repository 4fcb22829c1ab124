"""The vocabulary that offers, constraints and the solver share.

Offers supply *goods*, and system constraints consume them. A *sale* is one good that one offer
could sell in one period. A *supplier* models all the offers of one kind, and a *constraint* models
one need of the system, such as the energy balance. Each adds its block of variables and rows to
the *program* of a *subproblem*, which is a set of periods that can be cleared alone.
"""
