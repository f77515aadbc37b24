"""The network folder: the files that say what a network should be, and the state that says what it is."""
