"""`hoplabel.build`: the host pipeline, fitted to a radio."""

import math
import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from codec.budget import FrameBudget
from codec.bundle import Bundle, load
from codec.graph.survey import Survey
from codec.options import USUAL_COST, USUAL_EPSILON, USUAL_MIN_PDR, USUAL_SCHEME, Options, Usual, UsualNumber
from codec.support.errors import CheckError, InputError, check_number, make_plain
from codec.support.files import PathLike, Source
from codec.support.progress import Progress, silent
from host_preprocess import build as pipeline
from host_preprocess.graph.forest import Forest
from host_preprocess.graph.linking import Linked, link, with_leaves
from host_preprocess.graph.network import Network
from host_preprocess.labelling.numbering import spare_id_bits
from host_preprocess.mending.ids import CannotMendError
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

    def frame(self, ids: int, scheme: str) -> FrameBudget | None:
        """Return the frame of a network that has so many ids."""
        if self.radio is None:
            return None
        return FrameBudget(self.radio, ids, self.payload, self.reply, self.keyed, scheme == "zones")


def build(
    site: Site | Source | None = None,
    radio_range: float | None = None,
    *,
    epsilon: float = USUAL_EPSILON,
    scheme: str | Callable[[Network], Forest] = USUAL_SCHEME,
    cost: str = USUAL_COST,
    prune: bool = True,
    radio: str | None = None,
    payload: int = 8,
    reply: bool = False,
    keyed: bool = False,
    max_address: int | None = None,
    links: Source | None = None,
    min_pdr: float = USUAL_MIN_PDR,
    block: Source | None = None,
    without: Iterable[str] = (),
    leaves: Iterable[str] = (),
    spare: bool = False,
    mend: Bundle | PathLike | None = None,
    progress: Progress = silent,
) -> Bundle:
    """Label a site, given as a file, a `Site`, rows, a table or a graph. The arguments are those of `hoplabel build`.

    Whatever the command would warn of, such as rows left out, is a Python warning.
    """
    options, fit = Options(scheme, epsilon, cost, prune, spare), Fit(radio, payload, reply, keyed, max_address)
    old = mend if mend is None or isinstance(mend, Bundle) else load(mend)
    linking = {"survey": links, "block": block, "without": without}
    linked = link_like(old, None if site is None else as_site(site), radio_range, min_pdr, leaves, **linking)
    return build_linked(linked, options, fit, progress, lambda warning: warnings.warn(warning, stacklevel=4), old)


def link_like(
    old: Bundle | None,
    site: Site | None,
    radio_range: float | None,
    min_pdr: float,
    leaves: Iterable[str],
    **linking: Any,
) -> Linked:
    """Link a site. A bundle that is to be mended supplies the range, the least PDR and the leaves, unless given."""
    if old is None:
        return link(site, radio_range, min_pdr=min_pdr, leaves=leaves, **linking)
    is_measured = linking["survey"] is not None or bool(site and site.links)
    if radio_range is None and not is_measured and not (site and site.radio_range):
        if old.survey or not old.has_positions:
            raise InputError("the old bundle was built from links: give them with --links, or give a --range")
        radio_range = old.settings.radio_range
    if is_measured and isinstance(min_pdr, UsualNumber):
        min_pdr = old.min_pdr
    linked = link(site, radio_range, min_pdr=min_pdr, leaves=leaves, **linking)
    if not (old.settings.disk_graph or old.survey or is_measured or linking["block"]):
        forgotten = "the old bundle was built with --block or --links, and this one has neither"
        linked = replace(linked, site=replace(linked.site, warnings=[*linked.site.warnings, forgotten]))
    if len(linked.leaves) or linked.site.leaves:
        return linked
    were_leaves = {old.names[node] for node in old.leaves}
    return with_leaves(linked, np.array([name in were_leaves for name in linked.site.names]))


def build_linked(
    linked: Linked,
    options: Options,
    fit: Fit,
    progress: Progress,
    warn: Callable[[str], object],
    old: Bundle | None = None,
    gateway: str | None = None,
) -> Bundle:
    """Label a site that is already linked, and pass each warning to `warn`. Mend the `old` bundle if that can be."""
    options = _with_defaults(_like(old, options) if old else options, linked)
    linked = _prepared(linked, options)
    for warning in linked.site.warnings:
        warn(warning)
    if old:
        try:
            return _mended(linked, options, fit, old, gateway, progress)
        except CannotMendError as error:
            warn(f"this is a fresh build, which gives every node a new label, since {error}")
            fit = replace(fit, radio=fit.radio or old.settings.radio or None)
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


def _like(old: Bundle, options: Options) -> Options:
    """Return the options for mending, with the old bundle's settings where the user has chosen none."""
    epsilon = old.settings.epsilon or options.epsilon if isinstance(options.epsilon, UsualNumber) else options.epsilon
    cost = old.settings.cost if isinstance(options.cost, Usual) else options.cost
    return replace(options, epsilon=epsilon, cost=cost, spare=True)


def _mended(linked: Linked, options: Options, fit: Fit, old: Bundle, gateway: str | None, progress: Progress) -> Bundle:
    frame = fit.frame(old.id_space, "zones")
    if (frame and not frame.address_bytes) or old.address_bytes[0] > (fit.max_address or math.inf):
        raise CannotMendError("the old addresses do not fit the frame")
    return pipeline.mend(
        linked, options, old, radio=fit.radio or old.settings.radio, gateway=gateway, progress=progress
    )


def id_space(nodes: int, *, spare: bool) -> int:
    """Return how many ids a fresh build of so many nodes has."""
    return 1 << spare_id_bits(nodes) if spare else nodes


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
        needs_zones = options.spare or cost == "etx" or has_leaves or not linked.has_positions
        scheme = "zones" if needs_zones else str(scheme)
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
    return replace(options, scheme=scheme, cost=cost, epsilon=float(options.epsilon))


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
    frame = fit.frame(id_space(len(linked.site.names), spare=options.spare), options.scheme_name)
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
