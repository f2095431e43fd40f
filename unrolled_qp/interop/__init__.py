"""Adapters for CVXPY, OSQP and qpsolvers. They compute in float64 and return NumPy arrays."""
