"""Turning a program's JAX functions, and their derivatives, into tapes that the kernel runs.

A tape is a list of scalar instructions. Making one takes a fraction of a second, where XLA takes
many seconds to compile the same derivatives.
"""
