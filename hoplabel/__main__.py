import os
import sys

if __name__ == "__main__":
    # `python -m` searches the current folder first. Outside a checkout, a user's codec.py there must not hide ours.
    if sys.path[0] == os.getcwd() and not os.path.isdir("node_runtime"):
        sys.path.append(sys.path.pop(0))

    from hoplabel.cli import main

    main()
