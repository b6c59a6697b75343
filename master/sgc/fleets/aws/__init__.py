"""The `lambda` fleet."""
