"""The fits behind a calibration. They see counts and positions, and never a device."""
