"""Timings. `make bench` runs them."""
