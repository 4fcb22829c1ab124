"""Assembles the API and the console into one application, and serves it."""
