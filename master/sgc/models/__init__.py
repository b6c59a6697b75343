"""This package defines a run's models, bundles the user's code, and checks both before training."""
