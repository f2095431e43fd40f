"""A quadratic program's data, scaling, residuals and solution, and helpers for all above it."""
