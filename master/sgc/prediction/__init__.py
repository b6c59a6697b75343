"""A finished run's models, put to work on new data."""
