"""Simulated optical tables and byte-level emulators of their instruments."""
