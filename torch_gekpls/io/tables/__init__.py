"""Files of runs as people save them, and the CSV that the command writes."""
