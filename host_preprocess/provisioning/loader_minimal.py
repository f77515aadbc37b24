# The main.py of a board with the minimal firmware.
import gc
import os
import sys

gc.threshold(512)  # collecting often keeps the heap in one piece while the code loads
home = "HOME"
try:
    os.stat(home)
except OSError:  # not installed: run from the files beside this one
    home = "."
sys.path.insert(0, home)
__import__("node_runtime.board.minimal", None, None, ("run",)).run(home)
