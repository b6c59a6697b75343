"""This package records what the models say and score, and keeps the status of a run up to date."""
