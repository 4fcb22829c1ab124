"""What happens to awards after the clearing.

`outages` lowers awards to what still stands. `pay` lowers a statement for outages and failures.
"""
