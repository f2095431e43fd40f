"""Training policies on a set of problems."""
