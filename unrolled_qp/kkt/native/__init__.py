"""The C++ kernel: loading it, its index tables, and the back end that runs on it."""
