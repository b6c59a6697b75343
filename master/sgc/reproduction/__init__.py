"""This package repeats the experiments of the paper, and writes its tables and figures."""
