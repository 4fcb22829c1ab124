"""Stored results, as each caller may see them."""
