"""Who speaks when in a meeting: arrivals, seats, voices, talkers and their turns."""
