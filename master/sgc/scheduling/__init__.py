"""When to start, cut off, back up and cancel tasks. No I/O, and no clock of its own."""
