"""The models of Bouhlel and Martins: their rows, their metrics and the exact likelihood."""
