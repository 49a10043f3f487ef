"""The driver `python`, which calls a laboratory's own functions."""
