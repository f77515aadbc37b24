"""The emulator's start-up (every node boots and says hello, no packets) as the network grows."""

import argparse
import tempfile
from pathlib import Path

from common import command

import hoplabel


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("bundles", type=Path, nargs="*", help="by default, uniform layouts of 1,000 to 16,000 nodes")
    paths = parser.parse_args().bundles
    with tempfile.TemporaryDirectory() as scratch:
        for nodes in () if paths else (1000, 4000, 16_000):
            paths.append(Path(scratch, f"{nodes}.hop"))
            hoplabel.build(hoplabel.generate("uniform", nodes), 1).save(paths[-1])
        hoplabel.build([(0, 0)], 1).save(lone := Path(scratch, "lone.hop"))
        baseline = command("emulate", lone).seconds
        for path in paths:
            nodes, (_, seconds, _) = len(hoplabel.load(path)), command("emulate", path, "--packets", 0)
            results, _, peak = command("emulate", path)
            print(f"{nodes:,} nodes: {seconds:.1f} s, {1e3 * (seconds - baseline) / nodes:.2f} ms a node", end="; ")
            print(f"{results['delivered']} of {results['reachable']} packets delivered in {peak / 1e9:.2f} GB")


if __name__ == "__main__":
    main()
