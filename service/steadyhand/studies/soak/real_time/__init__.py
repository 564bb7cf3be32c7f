"""The soak on the real clock, over an encrypted link that is delayed, held and cut."""
