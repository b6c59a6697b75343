"""This package launches a run in AWS, and keeps it in the stack's bucket."""
