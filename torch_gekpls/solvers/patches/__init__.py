"""An exact model of some runs, corrected by patches of all the others."""
