"""This package defines a run's models, and checks them before training."""
