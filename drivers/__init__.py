"""Instrument roles, and one module per device."""
