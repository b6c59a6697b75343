"""Codes, straggler models and each scheme's task assignment. NumPy only, and no I/O."""
