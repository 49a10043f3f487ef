"""The run folder: its journal, its Zarr record and its analyses."""
