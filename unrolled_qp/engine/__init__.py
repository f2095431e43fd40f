"""The drivers that run a method under its policy, and the solvers that they take."""
