"""These modules save a run's checkpoints in its folder, and load them for a resume."""
