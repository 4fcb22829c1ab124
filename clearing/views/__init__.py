"""A result for people to look at: pandas tables and matplotlib plots."""
