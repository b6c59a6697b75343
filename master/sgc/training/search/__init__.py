"""These modules add models to a run as it goes: the next wave of trials, and the refit of the best one."""
