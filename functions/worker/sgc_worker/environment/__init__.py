"""These modules give a worker the packages and the files of a run."""
