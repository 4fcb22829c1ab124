"""What every route and page shares: callers, bodies, replies, errors and middleware."""
