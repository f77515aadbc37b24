"""How `build` grows with a uniform field. Options of `build` are passed on."""

import argparse
import tempfile
from pathlib import Path

from common import command


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", type=int, nargs="*", default=[10_000, 100_000])
    arguments, flags = parser.parse_known_args()
    rows = []
    with tempfile.TemporaryDirectory() as scratch:
        site, net = Path(scratch, "site.csv"), Path(scratch, "net.hop")
        for nodes in [100, *arguments.sizes]:  # the first fills numba's cache
            command("generate", "uniform", "-n", nodes, "-o", site)
            facts, seconds, peak = command("build", site, "--range", 1, "-o", net, *flags)
            rows.append((nodes, facts, seconds, peak))
    _, _, first_seconds, first_peak = rows[1]
    for nodes, facts, seconds, peak in rows[1:]:
        print(f"{nodes:,} nodes: labels of up to {facts['label_bytes_max']:,} B,", end=" ")
        print(
            f"{nodes * facts['label_bytes_mean'] / 1e6:.1f} MB in all; {seconds:.1f} s, {peak / 1e9:.2f} GB;", end=" "
        )
        print(f"time grew {seconds / first_seconds:.1f} times and memory {peak / first_peak:.1f}")


if __name__ == "__main__":
    main()
