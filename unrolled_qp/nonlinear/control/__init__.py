"""Optimal control over a horizon, and the safety filter that is built on it."""
