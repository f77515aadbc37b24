"""`hoplabel.compare`."""

import warnings
from collections.abc import Iterable
from itertools import product
from pathlib import Path
from typing import Any

from codec.options import SCHEMES, Options
from codec.support.errors import check_number, plain
from codec.support.files import Source, is_path
from codec.support.progress import Progress, silent
from hoplabel.comparison.baselines import RIVALS, Row
from hoplabel.comparison.sweep import Case, sweep
from host_preprocess.graph.linking import link
from host_preprocess.sites import as_site
from host_preprocess.sites.site import Site


def compare(
    site: Site | Source | None = None,
    radio_range: float | None = None,
    *,
    layouts: Iterable[str] = ("uniform", "streets"),
    sizes: Iterable[int] = (200, 400),
    epsilons: Iterable[float] = (0.25, 1),
    seeds: Iterable[int] = (0,),
    schemes: Iterable[str] = SCHEMES + RIVALS,
    prune: bool = True,
    targets: int = 100,
    memory_gb: float | None = None,
    scheduler: str | None = None,
    progress: Progress = silent,
) -> list[Row]:
    """Measure schemes on a site, or on generated layouts. Return the rows of `hoplabel compare --json`."""
    check_number("targets", targets, 1, whole=True)
    check_number("memory_gb", 1 if memory_gb is None else memory_gb, 1e-6, 1e6)
    epsilons = [float(Options("interval", epsilon).epsilon) for epsilon in _distinct(epsilons)]
    if site is None:
        layouts, sizes, seeds = map(_distinct, (layouts, sizes, seeds))
        for size in sizes:
            check_number("a size", size, 1, whole=True)
        cases = [Case.generated(*case) for case in product(layouts, sizes, seeds)]
    else:
        cases = [Case(Path(site).name if is_path(site) else "site", 0, link(as_site(site), radio_range))]
        for warning in cases[0].linked.site.warnings:
            warnings.warn(warning, stacklevel=2)
    return sweep(
        cases,
        _distinct(schemes),
        epsilons,
        prune=prune,
        targets=targets,
        memory_bytes=None if memory_gb is None else int(memory_gb * 1e9),
        scheduler=scheduler,
        progress=progress,
    )


def _distinct(values: Any) -> list[Any]:
    """Return the values without repeats. A single value stands for a list of one."""
    is_single = isinstance(plain(values), str) or not isinstance(plain(values), Iterable)
    return list(dict.fromkeys(map(plain, [values] if is_single else values)))
