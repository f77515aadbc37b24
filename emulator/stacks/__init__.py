"""The protocols that nodes can run."""
