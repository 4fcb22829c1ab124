"""Schedules: markets that open an auction every day, and their standing offers."""
