"""This is the only place that has the version. The package's metadata and each run's folder take it from here."""

VERSION = "1.1.0"
