"""These modules launch a run in AWS, and run the driver there, in one call of the master function after another."""
