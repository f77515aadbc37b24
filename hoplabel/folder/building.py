"""Building a folder's labels from its files."""

from collections.abc import Callable
from pathlib import Path

from codec.budget import FrameBudget
from codec.bundle import Bundle
from codec.node_config import check_gateway
from codec.options import Options
from codec.pdu import CIPHER_TAG_BYTES, EPOCH_BYTES, HEAD_BYTES, MIN_BODY_BYTES
from codec.support.progress import Progress
from hoplabel.api.build import Fit, build_linked
from hoplabel.folder.config import Config, blaming
from hoplabel.folder.tables import read_site
from host_preprocess.graph.linking import link


def fit_for(config: Config) -> Fit:
    """Return the frame that must hold a message, since every command and every ping is one."""
    payload = HEAD_BYTES + (EPOCH_BYTES + CIPHER_TAG_BYTES + FrameBudget.payload if config.encrypt else MIN_BODY_BYTES)
    return Fit(config.emulated_radio, payload, reply=True, keyed=config.key)


def build(path: Path, config: Config, progress: Progress, warn: Callable[[str], object]) -> Bundle:
    links = config.links and path / config.links
    linked = link(read_site(path, config), config.range, survey=links or None, min_pdr=config.min_pdr)
    usual_cost = "etx" if linked.survey else "distance" if linked.has_positions else "hops"
    options = Options(config.scheme, config.epsilon, config.cost or usual_cost)
    return build_linked(linked, options, fit_for(config), progress, warn)


def check_names(bundle: Bundle, config: Config) -> None:
    with blaming("gateways"):
        check_gateway(bundle, config.gateway)
    with blaming("contacts"):
        for name in config.contacts or ():
            bundle.id_of(name)
