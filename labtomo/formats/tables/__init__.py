"""Counts tables, however they were saved: cells, sheets, layout, columns, then a data set."""
