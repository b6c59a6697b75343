"""This package builds the plan of a run, simulates it, and searches for a better one."""
