"""The search for a long day of baskets."""
