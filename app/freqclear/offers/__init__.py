"""The sealed order book."""
