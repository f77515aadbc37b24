"""Sweeping schemes and their rivals over the same networks."""

import time
from collections.abc import Sequence
from functools import cache, partial
from typing import NamedTuple, cast

import joblib

from codec.options import SCHEMES, Options
from codec.support.errors import InputError, check_choice
from codec.support.progress import Progress, silent
from emulator.cluster import run_all
from emulator.verify.verifier import label_hops, sample_targets
from hoplabel.comparison import baselines
from hoplabel.comparison.baselines import RIVALS, Row
from host_preprocess import limits
from host_preprocess.build import build, feasible_network
from host_preprocess.graph.linking import Linked, link
from host_preprocess.sites.layouts import generate
from host_preprocess.sites.site import Site


class Case(NamedTuple):
    layout: str
    seed: int
    linked: Linked

    @classmethod
    def generated(cls, layout: str, nodes: int, seed: int) -> "Case":
        return cls(layout, seed, link(Site.of(generate(layout, nodes, seed)), 1.0))


def sweep(
    cases: Sequence[Case],
    schemes: Sequence[str],
    epsilons: Sequence[float],
    *,
    prune: bool = True,
    targets: int | None = None,
    memory_bytes: int | None = None,
    scheduler: str | None = None,
    progress: Progress = silent,
) -> list[Row]:
    """Return one row for each case, scheme and epsilon. A build that would need over `memory_bytes` is refused."""
    memory_bytes = memory_bytes or limits.available_bytes() // joblib.cpu_count()
    rows: list[Row] = []
    jobs = {}
    for scheme in schemes:
        check_choice("scheme", scheme, SCHEMES + RIVALS)
    for case in cases:
        for scheme in schemes:
            for epsilon in (None,) if scheme in (*RIVALS, "tree") else epsilons:
                row = cast(Row, dict.fromkeys(Row.__annotations__))
                row.update({"layout": case.layout, "nodes": len(case.linked.site.names), "seed": case.seed})
                row.update({"epsilon": epsilon, "scheme": scheme, "status": "ok"})
                try:
                    options = Options("tree", prune=False) if scheme in RIVALS else _options(scheme, epsilon, prune)
                    feasible_network(case.linked, options, memory_bytes)
                    jobs[len(rows)] = partial(_fill, row, case.linked, options, targets)
                except InputError as refusal:
                    row["status"] = f"refused: {refusal}"
                rows.append(row)
    with run_all(list(jobs.values()), scheduler) as filled:
        for count, (place, row) in enumerate(zip(jobs, filled, strict=True), 1):
            rows[place] = row
            progress("Comparing", count, len(jobs))
    return rows


def _options(scheme: str, epsilon: float | None, prune: bool) -> Options:
    return Options(scheme, Options.epsilon if epsilon is None else epsilon, prune=prune)


@cache
def _load_kernels(options: Options) -> None:
    """Keep numba's start-up out of the build times."""
    build(Case.generated("ring", 24, 0).linked, options)


def _fill(row: Row, linked: Linked, options: Options, targets: int | None) -> Row:
    _load_kernels(options)
    started = time.perf_counter()
    bundle = build(linked, options)  # the rivals use only its nodes and links
    if row["scheme"] in RIVALS:
        baseline = baselines.plain_table if row["scheme"] == "table" else baselines.greedy
        next_hops = baseline(row, bundle)
    else:
        row["build_seconds"] = time.perf_counter() - started
        sizes = [len(label) for label in bundle.labels]
        row["address_bytes_max"] = int(bundle.address_bytes.max())
        row["label_bytes_max"], row["label_bytes_mean"] = max(sizes), sum(sizes) / len(sizes)
        next_hops = label_hops(bundle)[0]
    baselines.measure(row, bundle, next_hops, sample_targets(bundle, targets))
    return row
