"""The console's pages. Each calls the same functions as the API."""
