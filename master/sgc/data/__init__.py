"""Readers for data sets. Each returns arrays whose first axis is the sample."""
