"""The restricted likelihood of a few blocks of runs, and the search for its mode."""
