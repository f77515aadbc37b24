"""From a site file to labels: reading, linking, the schemes, pruning, labelling and provisioning."""
