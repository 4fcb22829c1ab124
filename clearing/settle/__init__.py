"""From volumes and prices to payments and reasons. Nothing here needs a solver."""
