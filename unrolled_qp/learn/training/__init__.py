"""`train`: its loop, settings, objectives, gradients, updates and distributed runs."""
