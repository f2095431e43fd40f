"""`tune`: Bayesian optimisation of a solver's constants."""
