"""Quadratic programs, their back ends, and the check of their answers."""
