"""This package reads and writes the files that a run leaves on disk."""
