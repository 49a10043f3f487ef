"""The compiled log posterior of a state and its nuisance parameters, with its gradient."""
