"""This package applies a finished run's models to new data."""
