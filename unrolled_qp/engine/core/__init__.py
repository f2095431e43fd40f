"""What one solve runs: its plan, preparation, loop, hand-over to the fallback and report."""
