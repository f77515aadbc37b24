"""`hoplabel.build`: the host pipeline, fitted to a radio."""

import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np

from codec.budget import FrameBudget
from codec.bundle import Bundle
from codec.graph.survey import MIN_PDR, Survey
from codec.options import USUAL_COST, USUAL_SCHEME, Options, Usual
from codec.support.errors import CheckError, InputError, check_number, make_plain
from codec.support.files import Source
from codec.support.progress import Progress, silent
from host_preprocess import build as pipeline
from host_preprocess.graph.forest import Forest
from host_preprocess.graph.linking import Linked, link, with_leaves
from host_preprocess.graph.network import Network
from host_preprocess.schemes.scheme import BudgetError
from host_preprocess.sites import as_site
from host_preprocess.sites.site import Site

_SMALLEST_COMMON_FRAME = "802.15.4"


@dataclass(frozen=True)
class Fit:
    """The frame or the budget that addresses must fit in."""

    radio: str | None = None
    payload: int = FrameBudget.payload
    reply: bool = False
    keyed: bool = False
    max_address: int | None = None

    def __post_init__(self) -> None:
        make_plain(self)
        if self.radio is None and (self.reply or self.keyed or self.payload != Fit.payload):
            raise InputError("--payload, --reply and --keyed divide a radio's frame: name it with --radio")
        if self.max_address is not None:
            check_number("the address budget", self.max_address, whole=True)

    def frame(self, nodes: int, scheme: str) -> FrameBudget | None:
        if self.radio is None:
            return None
        return FrameBudget(self.radio, nodes, self.payload, self.reply, self.keyed, scheme == "zones")


def build(
    site: Site | Source | None = None,
    radio_range: float | None = None,
    *,
    epsilon: float = 0.25,
    scheme: str | Callable[[Network], Forest] = USUAL_SCHEME,
    cost: str = USUAL_COST,
    prune: bool = True,
    radio: str | None = None,
    payload: int = 8,
    reply: bool = False,
    keyed: bool = False,
    max_address: int | None = None,
    links: Source | None = None,
    min_pdr: float = MIN_PDR,
    block: Source | None = None,
    without: Iterable[str] = (),
    leaves: Iterable[str] = (),
    progress: Progress = silent,
) -> Bundle:
    """Label a site, given as a file, a `Site`, rows, a table or a graph. The arguments are those of `hoplabel build`.

    Whatever the command would warn of, such as rows left out, is a Python warning.
    """
    options, fit = Options(scheme, epsilon, cost, prune), Fit(radio, payload, reply, keyed, max_address)
    linked = link(
        None if site is None else as_site(site),
        radio_range,
        survey=links,
        min_pdr=min_pdr,
        block=block,
        without=without,
        leaves=leaves,
    )
    return build_linked(linked, options, fit, progress, lambda warning: warnings.warn(warning, stacklevel=4))


def build_linked(
    linked: Linked, options: Options, fit: Fit, progress: Progress, warn: Callable[[str], object]
) -> Bundle:
    """Label a site that is already linked, and pass each warning to `warn`."""
    options = _with_defaults(options, linked)
    linked = _prepared(linked, options)
    for warning in linked.site.warnings:
        warn(warning)
    bundle = _fitted(linked, options, fit, progress)
    longest = int(bundle.address_bytes.max())
    unbounded = fit.max_address is None and fit.radio in (None, "ideal")
    if unbounded and longest > FrameBudget(_SMALLEST_COMMON_FRAME, len(bundle)).address_bytes:
        warn(
            f"the longest address has {longest:,} bytes, too many for an {_SMALLEST_COMMON_FRAME} frame, and every "
            "packet carries one: shorten them with --scheme zones, with --max-address 16, or with --radio"
            + ("" if bundle.settings.pruned else ", and leave out --no-prune")
        )
    return bundle


def _with_defaults(options: Options, linked: Linked) -> Options:
    """Return the options with the default scheme and cost chosen to suit the input, and check that they agree."""
    scheme, cost = options.scheme, options.cost
    if isinstance(cost, Usual):
        if linked.has_positions:
            cost = str(cost)
        elif linked.survey:
            cost = "etx"
        else:
            cost = "hops"
    if isinstance(scheme, Usual):
        has_leaves = len(linked.leaves) or linked.site.leaves
        scheme = "zones" if cost == "etx" or has_leaves or not linked.has_positions else str(scheme)
    if cost == "distance" and not linked.has_positions:
        raise InputError(
            "--cost distance needs every node's position: give them in the site file, or use --cost etx or hops"
        )
    if cost == "etx" and linked.disk_graph:
        raise InputError("--cost etx needs measured links: give them with --links")
    if scheme != "zones" and (cost == "etx" or len(linked.leaves)):
        flag = "--cost etx" if cost == "etx" else "--leaves"
        if cost == "etx" and isinstance(options.cost, Usual):
            flag += ", the default without positions,"
        raise InputError(f"{flag} needs --scheme zones: other labels send to any target that they hear")
    return replace(options, scheme=scheme, cost=cost)


def _prepared(linked: Linked, options: Options) -> Linked:
    """Apply the site's roles, and add a warning for whatever the options leave unused."""
    advice, by_role = [], set(linked.site.leaves)
    sleeping = np.array([name in by_role for name in linked.site.names])
    if sleeping.any() and options.scheme == "zones":
        sleeping[linked.leaves] = True
        linked = with_leaves(linked, sleeping)
    elif sleeping.any():
        advice.append("every node relays, whatever its role: leaves need --scheme zones")
    if options.cost == "etx" and not linked.survey:
        advice.append("the links have no PDRs, so each counts as perfect, and the ETX as hops")
        linked = replace(linked, survey=Survey.perfect(linked.links))
    if options.cost != "etx" and linked.survey and (linked.survey.pdr < 1).any():
        shortcut = "" if options.scheme == "zones" else ", and a node sends to any target that it hears, however poorly"
        advice.append(f"all usable links count as equally sound{shortcut}: for better routes use --cost etx")
    return replace(linked, site=replace(linked.site, warnings=[*linked.site.warnings, *advice]))


def _fitted(linked: Linked, options: Options, fit: Fit, progress: Progress) -> Bundle:
    """Build within the address budget. If the radio's frame is too small, say what would make room."""
    frame = fit.frame(len(linked.site.names), options.scheme_name)
    budgets = [budget for budget in (fit.max_address, frame.address_bytes if frame else None) if budget is not None]
    radio = frame.radio if frame else ""
    try:
        return pipeline.build(linked, options, max_address=min(budgets, default=None), radio=radio, progress=progress)
    except BudgetError as error:
        if frame is None or frame.address_bytes >= error.least:
            raise
        remedies = " or ".join(frame.remedies(error.least))
        cause = frame.shortfall(error.least) if frame.compact else f"on {radio}, {error}"
        raise CheckError(cause + (f"; to make that room use {remedies}" if remedies else "")) from None
