"""The closed loop in one process: a scenario is checked, run, summed up and drawn."""
