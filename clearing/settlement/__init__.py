"""From a solved market to money. Nothing here calls a solver.

`prices` turns duals into clearing prices, and `awards` builds the paid awards and the result.
`make_whole` covers winners' losses, and `advice` explains each award. `statements`, in whole cents,
and `comparison` work from a finished result. So do `charges`, which share the `costs` of goods
among the losses, once `cost_allocation` has split each between the directions.
"""
