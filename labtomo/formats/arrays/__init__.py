"""Counts in arrays and mappings, from Python or from a file. They all become a table."""
