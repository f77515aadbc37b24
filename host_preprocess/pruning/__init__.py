"""Keeping only the trees that a forest needs for its promise."""
