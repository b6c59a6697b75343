"""This package is the kind of work that runs the user's own function, for `sgc.map` and `sgc.optimize`."""
