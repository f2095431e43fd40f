"""`certify`, and the arithmetic of its PAC-Bayes bounds."""
