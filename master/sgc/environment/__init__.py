"""These modules find the packages and the files that a run's code needs, and pack them for the workers."""
