"""Large single problems: the paper's two families, and growth with size."""
