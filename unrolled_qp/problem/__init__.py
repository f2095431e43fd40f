"""The data of a quadratic program, its scaling, its residuals and its solution."""
