"""The toolkit of every route and page: callers, bodies, replies and errors. It has no feature."""
