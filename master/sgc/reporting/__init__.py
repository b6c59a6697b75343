"""This package presents runs: progress lines, summaries and the HTML report."""
