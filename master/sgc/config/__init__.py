"""Settings, from flags, a TOML file or keyword arguments: one set of names for all three."""
