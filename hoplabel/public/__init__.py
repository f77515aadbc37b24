"""The public functions that take a bundle, or the path of one, or the path of a network folder."""
