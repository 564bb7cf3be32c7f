"""The real daemon against the real plant server under random faults, judged from the side of the plant."""
