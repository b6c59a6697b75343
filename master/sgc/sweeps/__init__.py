"""This package expands a sweep into trials, draws later trials, and ranks them."""
