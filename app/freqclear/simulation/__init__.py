"""Simulations as files and over HTTP."""
