"""How `build --no-prune` grows with the network, against the growth of the labels that it writes."""

import argparse
import tempfile
from pathlib import Path

from common import command


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sizes", type=int, nargs="*", default=[10_000, 100_000])
    rows = []
    with tempfile.TemporaryDirectory() as scratch:
        site, net = Path(scratch, "site.csv"), Path(scratch, "net.hop")
        for nodes in [100, *parser.parse_args().sizes]:  # the first fills numba's cache
            command("generate", "uniform", "-n", nodes, "-o", site)
            facts, seconds, peak = command("build", site, "--range", 1, "--no-prune", "-o", net)
            rows.append((nodes, nodes * facts["label_bytes_mean"], seconds, peak))
    _, first_bytes, first_seconds, first_peak = rows[1]
    for nodes, written, seconds, peak in rows[1:]:
        growth = written / first_bytes
        print(f"{nodes:,} nodes: {written / 1e6:.0f} MB of labels, {seconds:.1f} s, {peak / 1e9:.2f} GB", end="; ")
        print(f"time grew {seconds / first_seconds / growth:.2f} and memory {peak / first_peak / growth:.2f} as much")


if __name__ == "__main__":
    main()
