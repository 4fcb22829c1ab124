"""Finding the cheapest secure awards, and proving how good they are."""
