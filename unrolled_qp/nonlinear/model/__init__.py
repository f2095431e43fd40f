"""Nonlinear programs as SQP sees them: dense or in stages, with their derivatives."""
