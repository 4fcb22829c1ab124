"""Simulations as files and curves, and the process that runs them for the service."""
