"""Auctions: their terms, state and gate."""
