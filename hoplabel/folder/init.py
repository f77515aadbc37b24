"""Making a network folder, from a site file or from the bundle of a fleet that runs already."""

import os
import shutil
import tempfile
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from codec.bundle import Bundle, load
from codec.firmware import Firmware
from codec.graph.survey import Survey, pair_keys
from codec.mgmt_auth import key_check
from codec.support.errors import InputError, listing
from codec.support.files import write_file
from codec.support.inputs import read_key, read_update_key
from codec.support.progress import Progress
from hoplabel.controller.builds import Builds
from hoplabel.controller.holdings import Holdings
from hoplabel.folder import building, tables
from hoplabel.folder.config import FILE, Config, check, config_text
from hoplabel.folder.folder import APP, LINKS, NETWORK_KEY, PRIVATE, STATE, UPDATE_KEY, digest_of_inputs, new_key
from hoplabel.folder.ledger import store_entry
from hoplabel.folder.state import Extras, State, Target, revision_of
from hoplabel.folder.status import installed_firmware
from host_preprocess.provisioning.bytecode import checked_application
from host_preprocess.provisioning.ledger import Entry, Ledger, ledger_of
from host_preprocess.sites import read_links
from host_preprocess.sites.link_list import assemble_links
from host_preprocess.sites.site import Site

Warn = Callable[[str], object]


def from_site(
    path: Path, site: Site | None, links: Path | None, config: Config, app: Path | None, progress: Progress, warn: Warn
) -> tuple[Bundle, Config]:
    """Make the folder. `config` has the user's choices, and this adds what the site and the radio allow."""
    surveyed = None
    if links:
        surveyed = read_links(links, site.names if site else ())
    elif site and site.links:
        surveyed = assemble_links(site.links, site.names)
    if not site:
        assert surveyed
        site = Site(surveyed.names, np.zeros((len(surveyed.names), 2)), [""] * len(surveyed.names))
    config = replace(
        config,
        range=site.radio_range if config.range is None else config.range,
        links=LINKS if surveyed else None,
        crs=None if len(site.degrees) else "planar",
    )
    if config.range is None and not surveyed:
        raise InputError("give the radio's range with --range, in the unit of the coordinates (metres for degrees)")
    check(config)
    config = _with_security(config, len(site.names), warn)
    for warning in [*site.warnings, *(surveyed.warnings if surveyed else ())]:
        warn(warning)
    with _draft_of(path) as draft:
        _write_with_settings(draft, site, config, warn)
        if surveyed:
            tables.write_links(draft, tables.pdrs_of(surveyed.survey, site.names), measured=surveyed.measured)
        written = tables.read_site(draft, config)
        bundle = building.build(draft, written, config, progress, lambda text: text in site.warnings or warn(text))
        _finish(draft, config, bundle, app, new_key() if config.key else None, new_key(), {}, installed_firmware())
    return bundle, config


def _with_security(config: Config, nodes: int, warn: Warn) -> Config:
    """Choose encryption, or else the key alone, if a frame then still has room for a message."""
    for choice in (replace(config, encrypt=True), config):
        if building.fits_a_message(choice, nodes):
            return choice
    warn(f"a frame on {config.radio} has no room for a key with so many nodes, so anyone can send to this network")
    return replace(config, key=False)


def adopt(
    path: Path, net: Path, config: Config, app: Path | None, key: Path | None, update_key: Path | None, warn: Warn
) -> tuple[Bundle, Config]:
    """Make the folder of a fleet that runs this bundle. `config` says how the boards were flashed."""
    bundle = load(net)
    ledger = Ledger(ledger_of(net), bundle)
    bundle = ledger.as_on_air()
    settings = bundle.settings
    config = replace(
        config,
        range=settings.radio_range if settings.disk_graph else None,
        links=None if settings.disk_graph else LINKS,
        crs=None if len(bundle.degrees) else "planar",
        min_pdr=bundle.min_pdr,
        scheme="zones" if settings.scheme == "custom" else settings.scheme,
        cost=config.cost or settings.cost,
        epsilon=settings.epsilon,
        key=key is not None,
    )
    check(config)
    network_key = read_key(key) if key else None
    if not update_key:
        warn("without --update-key the folder gets a new one, so `apply` reaches only boards that you flash from it")
    with _draft_of(path) as draft:
        _write_site(draft, _site_of(bundle), config)
        if config.links:
            pdrs = tables.pdrs_of(_links_of(bundle), bundle.names)
            tables.write_links(draft, pdrs, measured=bundle.survey is not None)
        owner_key = read_update_key(update_key, network_key) if update_key else new_key()
        _finish(draft, config, bundle, app, network_key, owner_key, ledger.entries, None)
        _keep_earlier_builds(draft, net, bundle, ledger)
        _note_bare_images(draft, bundle)
    return bundle, config


def _site_of(bundle: Bundle) -> Site:
    order = bundle.site_order
    return Site(
        [bundle.names[node] for node in order],
        bundle.points[order],
        [bundle.macs[node] for node in order],
        leaves=[bundle.names[node] for node in bundle.leaves],
        groups=dict(zip(bundle.names, bundle.groups, strict=False)),
        unplaced=[bundle.names[node] for node in bundle.unplaced],
        degrees=bundle.degrees[order] if len(bundle.degrees) else bundle.degrees,
    )


def _links_of(bundle: Bundle) -> Survey:
    """Return a bundle's links as they were measured. Those that its build had blocked are left out."""
    if not (survey := bundle.survey):
        return Survey.perfect(bundle.links)
    is_link = np.isin(pair_keys(np.sort(survey.pairs, axis=1)), pair_keys(bundle.links))
    return survey.where(is_link | (survey.worse_pdr(survey.pairs) < survey.min_pdr))


def _keep_earlier_builds(draft: Path, net: Path, bundle: Bundle, ledger: Ledger) -> None:
    """Copy the bundles that the ledger says some boards still run, if they lie beside the adopted one."""
    beside = Builds([bundle], lambda: net.parent.glob("*.hop"))
    with closing(State(draft / STATE)) as state:
        for digest in {entry.build for entry in ledger.entries.values()} - {"", bundle.digest}:
            if earlier := beside.find(digest):
                state.save(earlier)


def _note_bare_images(draft: Path, bundle: Bundle) -> None:
    """Note that boards which were flashed from a bare bundle do not watch their neighbours yet."""
    if bundle.lineage:
        with closing(State(draft / STATE)) as state, state.store.together():
            holdings = Holdings(state.store, bundle, state.target.gateways, None)
            for name in bundle.names:
                state.store.note(name, image=holdings.target_image(name))


def _write_with_settings(draft: Path, site: Site, config: Config, warn: Warn) -> None:
    """Write the site with its further columns, unless those are too long, or could be taken for names or positions."""
    plain = replace(site, settings={})
    _write_site(draft, plain, config)
    if site.settings:
        points = tables.read_site(draft, config).points
        with suppress(InputError):
            _write_site(draft, site, config)
            read = tables.read_site(draft, config)
            if tables.settings_of(read) == tables.settings_of(site) and np.array_equal(read.points, points):
                return
        titles = list(dict.fromkeys(repr(title) for settings in site.settings.values() for title in settings))
        warn(f"left out the further columns: {listing(titles)}. Add those that your application needs to site.csv")
        _write_site(draft, plain, config)


def _write_site(draft: Path, site: Site, config: Config) -> None:
    tables.write_site(draft, site)
    read = set(tables.read_site(draft, config).names)
    if lost := [repr(name) for name in site.names if name not in read]:
        raise InputError(f"a table cannot keep these names as they are: {listing(lost)}")


def _finish(
    draft: Path,
    config: Config,
    bundle: Bundle,
    app: Path | None,
    key: bytes | None,
    update_key: bytes,
    entries: dict[str, Entry],
    firmware: Firmware | None,
) -> None:
    building.check_names(bundle, config)
    source = checked_application(app).encode() if app else None
    if app:
        shutil.copyfile(app, draft / APP)
    write_file(draft / FILE, config_text(config).encode())
    (draft / UPDATE_KEY).parent.mkdir(0o700)
    for name, secret in ((NETWORK_KEY, key), (UPDATE_KEY, update_key)):
        if secret:
            write_file(draft / name, secret, permissions=PRIVATE)
    target = Target(
        bundle.digest, digest_of_inputs(draft, config), source, None, config.flashed, gateways=config.gateways
    )
    settings = tables.settings_of(tables.read_site(draft, config))
    extras = Extras(firmware.id if firmware else "", settings, key_check=key_check(key).hex() if key else "")
    with closing(State.create(draft / STATE)) as state, state.store.together():
        state.save(bundle)
        state.set_facts(target=replace(target, revision=revision_of(bundle)), extras=extras)
        if firmware:
            state.save_firmware(firmware)
        for name, entry in entries.items():
            store_entry(state, name, entry, None)


@contextmanager
def _draft_of(path: Path) -> Iterator[Path]:
    """Yield a folder to fill. Its files move to `path` only once they are all there, `network.toml` last."""
    is_new = not path.exists()
    try:
        path.mkdir(parents=True, exist_ok=True)
        if any(path.iterdir()):
            is_network = (path / FILE).exists()
            advice = "edit its files and run `hoplabel apply`" if is_network else "name a new or empty folder"
            raise InputError(f"{path} is {'a network folder already' if is_network else 'not empty'}: {advice}")
        with tempfile.TemporaryDirectory(prefix=".hoplabel-", dir=path) as draft:
            yield Path(draft)
            for name in sorted(os.listdir(draft), key=lambda name: name == FILE):
                Path(draft, name).rename(path / name)
    except OSError as error:
        raise InputError(f"cannot write to {path}: {error.strerror}") from None
    finally:
        if is_new and path.is_dir() and not any(path.iterdir()):
            path.rmdir()
