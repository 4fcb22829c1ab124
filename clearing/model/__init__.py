"""Goods, books and programs: what offers, needs and the solver have in common."""
