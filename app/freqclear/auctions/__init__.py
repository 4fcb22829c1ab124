"""Auctions: their terms, forecasts and gate."""
