"""The host that a gateway board is plugged into."""
