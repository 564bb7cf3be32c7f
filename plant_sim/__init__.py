"""A simulated plant behind a simulated DCS. It shares no code with the controller."""
