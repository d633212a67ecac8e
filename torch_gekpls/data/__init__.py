"""The user's runs and queries, their units, and the rows that they become."""
