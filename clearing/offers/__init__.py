"""The model of each kind of offer: its rows in the program, its awards, and their checks.

- `services` and `linked_offers`: response, inertia and loss reduction, and the links between them.
- `generators`, with `generator_parameters`, `unit_commitment`, `ramp_limits`, `commitment_check`.
- `storage` and `renewables`.
- `plant`, `slots` and `kkt_check`: what all kinds that sell energy share.
- `reasons` and `award_rounding`: what all kinds share.

`clearing.kinds` finds the suppliers in these modules by their `offer_type`.
"""
