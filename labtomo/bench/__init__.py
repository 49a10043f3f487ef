"""A table's description, and the optics that its devices' positions stand for."""
