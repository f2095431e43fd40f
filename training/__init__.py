"""The recipes of the shipped solvers. Run each as `python -m training.NAME`."""
