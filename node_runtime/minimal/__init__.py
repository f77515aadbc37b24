"""The firmware that `flash --minimal` installs: the router, the link layer and plain packets, and nothing else."""
