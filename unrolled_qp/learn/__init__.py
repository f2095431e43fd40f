"""Training, tuning, certifying and comparing solvers on a set of problems."""
