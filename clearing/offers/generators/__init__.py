"""Generators, which start and stop."""
