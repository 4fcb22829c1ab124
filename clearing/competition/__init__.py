"""Market power: what the buyer stands to pay, and which sellers it cannot do without.

- `exposure`: what a short day would pay, from the terms alone.
- `shares`: each provider's part of what is offered and won.
- `pivotal`: the periods that cannot do without each provider.
- `documents` holds the report of all three, which `analysis` puts together.
"""
