"""This package decides when to start, cut off, back up and cancel tasks. This package does no I/O and has no clock."""
