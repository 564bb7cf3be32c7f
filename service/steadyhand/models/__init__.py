"""Transfer, step-response and state-space forms, turned into one sampled model."""
