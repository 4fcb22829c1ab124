"""The console's routes, in one module for each group of pages."""
