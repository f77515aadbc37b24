"""A whole `hoplabel build` against scipy's all-pairs Dijkstra alone, and label sizes against a plain table."""

import tempfile
import time
from pathlib import Path

import numpy as np
from common import command, site_arguments
from scipy.sparse.csgraph import dijkstra

import hoplabel

ALL_SOURCES_UP_TO, SAMPLED_SOURCES = 10_000, 200


def all_pairs_seconds(bundle: hoplabel.Bundle) -> float:
    sources = np.random.default_rng(0).permutation(len(bundle))
    sources = sources if len(bundle) <= ALL_SOURCES_UP_TO else sources[:SAMPLED_SOURCES]
    graph, started = bundle.costs, time.perf_counter()
    for batch in np.array_split(sources, 1 + len(sources) // 500):
        dijkstra(graph, indices=batch)
    return (time.perf_counter() - started) * len(bundle) / len(sources)


def main() -> None:
    parser = site_arguments(__doc__)
    parser.add_argument("--output", "-o", type=Path, help="keep the bundle")
    arguments, flags = parser.parse_known_args()
    with tempfile.TemporaryDirectory() as scratch:
        hoplabel.build(hoplabel.generate("ring", 50), 1)  # fills numba's cache
        path = arguments.output or Path(scratch, "net.hop")
        facts, seconds, peak = command("build", arguments.site, "--range", arguments.range, "-o", path, *flags)
        baseline = all_pairs_seconds(hoplabel.load(path))
    print(f"{facts['nodes']:,} nodes, {facts['links']:,} links")
    print(f"address {facts['address_bytes_max']} B, label {facts['label_bytes_max']} B", end=", ")
    print(f"plain table {facts['plain_table_bytes_max']} B")
    print(f"build {seconds:.1f} s, scipy {baseline:.1f} s: ratio {seconds / baseline:.2f}; peak {peak / 1e9:.2f} GB")


if __name__ == "__main__":
    main()
