"""Training PyTorch models is one kind of work. This package holds all that the engine does not know of it."""
