"""The expected counts, and the nuisance parameters that they depend on."""
