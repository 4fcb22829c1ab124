"""Checks a result against its market, with no solver."""
