"""A caller's problems as training data: batches, references, padding and streams."""
