"""`steadyhand-plant get` and `set`: the tags of a running simulated plant, from the command line."""
