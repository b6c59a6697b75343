"""These modules read small text files as people really save them."""
