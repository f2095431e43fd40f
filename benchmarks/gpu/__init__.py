"""`make gpu-check`: whether the package is right on a GPU, and how fast it is there."""
