"""Offers of one frequency service each, and the links between them."""
