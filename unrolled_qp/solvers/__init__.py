"""A solver as an object and as a file, and the catalogue of built-in ones."""
