"""Optimal control over a horizon, its trajectories, and the safety filter built on it."""
