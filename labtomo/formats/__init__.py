"""Files that people write and other programs read: benches, counts tables, exports."""
