"""Progress, summaries and the HTML report."""
