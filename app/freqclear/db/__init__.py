"""The database, on SQLite or PostgreSQL: its tables, connections, outages and migrations."""
