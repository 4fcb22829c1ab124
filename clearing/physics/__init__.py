"""The swing equation, with no solver. `clearing.simulation` integrates it for any controller."""
