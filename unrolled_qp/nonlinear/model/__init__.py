"""Nonlinear programs, dense or in stages: input checks, derivatives and KKT factorisations."""
