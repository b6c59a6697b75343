"""The engine drives a run of any kind of work: its calls, budget, checkpoints, logs and status."""
