"""A secure rehearsal: a copy of a controller file, a simulated plant, and all their keys."""
