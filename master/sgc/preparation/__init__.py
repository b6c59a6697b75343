"""From data as it was read to what a model takes, and back. What is fitted here is stored in the run, as data."""
