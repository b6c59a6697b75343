"""This package converts raw data to what a model takes, and its outputs back. The run stores what is fitted here."""
