"""Adapters for CVXPY, OSQP and qpsolvers."""
