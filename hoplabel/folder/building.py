"""Building a folder's labels from its files."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from codec.budget import FrameBudget
from codec.bundle import Bundle
from codec.node_config import check_gateways
from codec.options import Options
from codec.pdu import CIPHER_TAG_BYTES, EPOCH_BYTES, HEAD_BYTES, MIN_BODY_BYTES
from codec.support.progress import Progress
from hoplabel.api.build import Fit, build_linked, id_space
from hoplabel.folder.config import Config, blaming
from host_preprocess.graph.linking import link
from host_preprocess.sites.site import Site


def fit_for(config: Config) -> Fit:
    """Return the frame that must hold a message, since every command and every ping is one."""
    payload = HEAD_BYTES + (EPOCH_BYTES + CIPHER_TAG_BYTES + FrameBudget.payload if config.encrypt else MIN_BODY_BYTES)
    return Fit(config.emulated_radio, payload, reply=True, keyed=config.key)


def build(
    path: Path, site: Site, config: Config, progress: Progress, warn: Callable[[str], object], old: Bundle | None = None
) -> Bundle:
    """Label the folder's site. An `old` bundle is mended if it has room for that, and the same settings."""
    links = config.links and path / config.links
    linked = link(site, config.range, survey=links or None, min_pdr=config.min_pdr)
    usual_cost = "etx" if linked.survey else "distance" if linked.has_positions else "hops"
    cost, fit = config.cost or usual_cost, fit_for(config)
    options = Options(config.scheme, config.epsilon, cost, spare=_has_room_to_mend(config, len(linked.site.names)))
    is_alike = old and old.lineage and (old.settings.epsilon, old.settings.cost) == (config.epsilon, cost)
    return build_linked(
        linked, options, fit, progress, warn, old if is_alike and options.spare else None, config.gateways[0]
    )


def fits_a_message(config: Config, ids: int) -> bool:
    frame = fit_for(config).frame(ids, config.scheme)
    return bool(frame and replace(frame, frame_bytes=config.tuned_radio.frame_bytes).address_bytes)


def _has_room_to_mend(config: Config, nodes: int) -> bool:
    """Say whether a build may have spare ids. They may take a byte more, and a small frame may not have that."""
    return config.scheme == "zones" and fits_a_message(config, id_space(nodes, spare=True))


def check_names(bundle: Bundle, config: Config) -> None:
    with blaming("gateways"):
        check_gateways(bundle, config.gateways)
    with blaming("contacts"):
        for name in config.contacts or ():
            bundle.id_of(name)
