"""What callers do that spans several features. The API and the console both call these."""
