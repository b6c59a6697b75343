"""These modules parse cells as numbers, dates and categories."""
