"""A coarse model in the trend of a fine one."""
