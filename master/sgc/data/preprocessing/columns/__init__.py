"""These modules turn a table's columns into a model's inputs and targets."""
