"""The `sgc` command."""
