"""The requests that both the API and the console handle.

They need the request itself, for its caller, its transaction or its time of arrival. So they sit
above the market, which knows nothing of HTTP.
"""
