"""The recipes of the shipped solvers. Run each as `python -m training.NAME`.

Each `DATA_SEED` is far from the seeds that tests, benchmarks and users pick, so that their
problems are unseen.
"""
