"""Traces, simulation, tuning and cost. Nothing here imports torch."""
