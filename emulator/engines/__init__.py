"""Where the firmware runs: in this process, or in real MicroPython."""
