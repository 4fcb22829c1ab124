"""What every route shares: the application, requests, replies and errors."""
