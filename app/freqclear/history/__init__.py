"""The append-only record of who did what, and when."""
