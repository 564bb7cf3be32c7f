"""Fitting transfer functions to recorded data."""
