"""`hoplabel.build`: the host pipeline, fitted to a radio."""

import os
import warnings
from collections.abc import Callable, Iterable

from numpy.typing import ArrayLike

from codec.budget import FrameBudget
from codec.bundle import Bundle
from codec.options import Options
from codec.support.checks import check_number
from codec.support.errors import CheckError
from codec.support.files import PathLike
from codec.support.progress import Progress, silent
from host_preprocess import build as pipeline
from host_preprocess.graph.forest import Forest
from host_preprocess.graph.linking import Linked, link
from host_preprocess.graph.network import Network
from host_preprocess.schemes.scheme import BudgetError
from host_preprocess.sites import read_site
from host_preprocess.sites.site import Site


def build(
    site: Site | PathLike | ArrayLike,
    radio_range: float | None = None,
    *,
    epsilon: float = 0.25,
    scheme: str | Callable[[Network], Forest] = "portal",
    cost: str = "distance",
    prune: bool = True,
    radio: str | None = None,
    payload: int = 8,
    reply: bool = False,
    keyed: bool = False,
    max_address: int | None = None,
    links: PathLike | None = None,
    block: PathLike | None = None,
    without: Iterable[str] = (),
    progress: Progress = silent,
) -> Bundle:
    """Label a site, given as a file, a `Site` or (x, y) pairs. The arguments are those of `hoplabel build`.

    Whatever the command would warn of, such as rows left out, is a Python warning.
    """
    options = Options(scheme, epsilon, cost, prune)
    if not isinstance(site, Site):
        site = read_site(site) if isinstance(site, str | os.PathLike) else Site.of(site)
    linked = link(site, radio_range, survey=links, block=block, without=without)
    for warning in linked.site.warnings:
        warnings.warn(warning, stacklevel=2)
    frame = None if radio is None else FrameBudget(radio, len(linked.site.names), payload, reply, keyed)
    return build_linked(linked, options, frame, max_address, progress)


def build_linked(
    linked: Linked,
    options: Options,
    frame: FrameBudget | None,
    max_address: int | None,
    progress: Progress,
) -> Bundle:
    if max_address is not None:
        check_number("the address budget", max_address, whole=True)
    budgets = [budget for budget in (max_address, frame.address_bytes if frame else None) if budget is not None]
    radio = frame.radio if frame else ""
    try:
        return pipeline.build(linked, options, max_address=min(budgets, default=None), radio=radio, progress=progress)
    except BudgetError as error:
        if frame is None or frame.address_bytes >= error.least:
            raise
        remedies = " or ".join(frame.remedies(error.least))
        raise CheckError(f"on {radio}, {error}" + (f"; to make that room use {remedies}" if remedies else "")) from None
