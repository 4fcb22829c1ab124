"""Each kind of offer: what it supplies, within which limits, and how its awards are checked."""
