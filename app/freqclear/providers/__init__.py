"""Providers, their keys and their qualification."""
