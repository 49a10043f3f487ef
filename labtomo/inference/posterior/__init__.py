"""The compiled log posterior of a state and its nuisance parameters, with its gradient.

Eqs. D are in docs/derivations.md. `grad_a` is the gradient of the log posterior with respect to a.
"""
