"""What decides a status: the termination test, certificates and the auxiliary problems."""
