"""The search for a book that is mostly plant to commit."""
