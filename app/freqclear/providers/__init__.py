"""What a provider is qualified to offer."""
