"""Learning a start: the active sets of a family, and a network that predicts them."""
