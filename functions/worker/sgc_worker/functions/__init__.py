"""This package runs the user's own function on a worker, for `sgc.map` and `sgc.optimize`."""
