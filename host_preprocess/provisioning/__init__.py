"""Getting labels and firmware onto boards."""
