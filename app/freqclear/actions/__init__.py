"""The handling of requests that the API and the console share, between HTTP and the market."""
