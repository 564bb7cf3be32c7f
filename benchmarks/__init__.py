"""Measurements that the docs quote, each recomputed by one command."""
