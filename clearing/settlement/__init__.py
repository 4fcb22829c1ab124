"""From a solved market to money. Nothing here calls a solver.

`prices` turns duals into clearing prices, and `payments` builds the awards, the make-whole amounts
and the result. `advice` explains each award. `statements` and `comparison` work from a finished
result.
"""
