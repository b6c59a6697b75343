"""These modules run the driver in AWS, in one call of the master function after another."""
