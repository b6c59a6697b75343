"""Batches, decoding, optimizers and checkpoints: all of the master that needs torch."""
