"""This package decides when to start, cut off, back up and cancel tasks. It does no I/O and has no clock."""
