"""The laws of control, as far as the plant's record and the daemon's results show them. It imports no control code."""
