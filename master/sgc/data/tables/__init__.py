"""These modules read tables as people really save them."""
