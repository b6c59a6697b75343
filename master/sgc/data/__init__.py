"""This package takes data from its source to arrays whose first axis is the sample."""
