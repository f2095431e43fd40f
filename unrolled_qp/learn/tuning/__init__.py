"""`tune`: Bayesian or random search for a policy's constants."""
