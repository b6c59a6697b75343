"""Commands made of several runs."""
