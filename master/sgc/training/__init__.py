"""This package prepares and drives a training run."""
