"""Nonlinear programs, optimal control and safety filters, by sequential QPs."""
