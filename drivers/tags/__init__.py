"""Coincidences and delay histograms from time tags, block by block and in integer picoseconds."""

from labtomo.drivers.tags.coincidences import TagCounter, window_width_ps
from labtomo.drivers.tags.histogram import DelayHistogram
from labtomo.drivers.tags.ptu import PtuTags

__all__ = ["DelayHistogram", "PtuTags", "TagCounter", "window_width_ps"]
