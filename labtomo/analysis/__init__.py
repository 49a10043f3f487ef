"""All that needs no bench: loading, estimating, replaying and exporting."""
