"""Where tasks run: on Lambda, in local processes, or only in a replay of their latencies."""
