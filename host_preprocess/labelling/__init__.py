"""From a forest to labels: choosing parents, numbering, packing."""
