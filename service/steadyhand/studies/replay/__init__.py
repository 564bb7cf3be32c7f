"""Recomputes the cycles of a journal, under the recorded tuning or another."""
