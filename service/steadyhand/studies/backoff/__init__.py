"""The back-off as figures and as a picture."""
