"""A caller's problems as training data: batches, references, padding, streams and digests."""
