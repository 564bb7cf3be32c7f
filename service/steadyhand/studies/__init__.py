"""Offline work on a controller file."""
