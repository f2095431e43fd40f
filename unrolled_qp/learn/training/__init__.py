"""`train`: its loop, settings, objectives and gradient estimates."""
