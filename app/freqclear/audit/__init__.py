"""Checks a database against its own history. It only reads, and trusts no row."""
