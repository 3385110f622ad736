"""The readers and generators of the built-in tasks, with their downloads and archives."""
