"""`hoplabel.emulate`: an experiment from the user's files and options, for one seed or for many."""

import sys
import warnings
from collections.abc import Mapping, Sequence
from contextlib import redirect_stdout
from dataclasses import fields, replace
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from typing import Any

from codec.bundle import Bundle, load
from codec.support.errors import as_names, plain
from codec.support.files import PathLike, check_outputs
from codec.support.inputs import read_key, read_update_key
from codec.support.progress import Progress, silent
from emulator.choices import radio_for
from emulator.engines.engine import Setup
from emulator.experiment import Experiment, Files
from emulator.host import Hosting
from emulator.options import RunOptions
from emulator.record.results import Results
from emulator.record.spread import Spread
from emulator.scenario import Scenario, read_scenario
from hoplabel.api.emulated_host import EmulatedHost, outside_any_loop
from hoplabel.controller.changes import Changes
from hoplabel.controller.update import check_plan
from hoplabel.controller.update_steps import Plan
from host_preprocess.provisioning.bytecode import checked_application

_DEFAULT_PACKETS = 1000
_INPUTS = ("scenario", "app", "key", "air", "update", "update_key", "update_app")
_EMULATED_UPDATE_KEY = b"for emulated boards only"


def emulate(
    bundle: Bundle,
    *,
    radio: str = "ideal",
    engine: str = "cpython",
    seed: int = 0,
    packets: int | None = None,
    rate: float | None = None,
    payload: int = 8,
    gateway: str | None = None,
    scenario: Scenario | PathLike | None = None,
    app: Setup | PathLike | None = None,
    contacts: Sequence[str] = (),
    duration: float | None = None,
    dead: float = 0.0,
    rescue: bool = True,
    cache: int = 64,
    key: PathLike | None = None,
    edge_success: float = 1.0,
    interference: float = 2.0,
    protocol: str = "hoplabel",
    air: PathLike | None = None,
    shadowing: float | None = None,
    settings: Mapping[str, object] | None = None,
    battery: float | None = None,
    warm_up: float | None = None,
    seeds: int | None = None,
    encrypt: bool = False,
    serve: int | None = None,
    speed: float | None = None,
    update: Bundle | PathLike | None = None,
    update_key: PathLike | None = None,
    update_app: PathLike | None = None,
    csv: PathLike | None = None,
    pcap: PathLike | None = None,
    report: PathLike | None = None,
    progress: Progress = silent,
) -> Any:
    """Run every node on an emulated radio. docs/manual/emulator.md explains each argument.

    Return the `Results`, or with `seeds` their `Spread`. Whatever the command would warn of is a Python warning.
    """
    return run(bundle, dict(locals()), progress)


def run(bundle: Bundle, arguments: dict[str, Any], progress: Progress, folder_gateway: str | None = None) -> Any:
    """Run with all the arguments of `emulate`. With a `folder_gateway`, a folder's controller is at that node."""
    given = SimpleNamespace(**arguments)
    files = Files(given.csv, given.pcap, given.report)
    check_outputs(files, [arguments[name] for name in _INPUTS])
    plan = _as_scenario(given.scenario)
    packets, gateway, update = given.packets, given.gateway, given.update
    has_other_traffic = given.app is not None or given.serve is not None or (gateway is None and bool(plan.flows))
    if packets is None and has_other_traffic:
        packets = 0
    elif packets is None and update is None:  # an update gets packets for as long as it takes
        packets = _DEFAULT_PACKETS
    host_at = folder_gateway or (_usual_gateway(bundle) if gateway is None else str(gateway))
    arguments = arguments | {
        "packets": packets,
        "gateway": host_at if gateway is None and given.serve is not None else gateway,
        "contact": as_names(given.contacts),
        "set": {name: str(plain(value)) for name, value in (given.settings or {}).items()},
        "update": "NEW.hop" if isinstance(update, Bundle) else update,
        "folder": folder_gateway is not None,
    }
    options = RunOptions(**{field.name: arguments[field.name] for field in fields(RunOptions)})
    flashed, cautions = bundle, radio_for(options)[1]
    if update is not None:  # the run is on the new bundle's nodes and links
        bundle = update if isinstance(update, Bundle) else load(update)
        bundle = bundle if bundle.digest == flashed.digest else bundle.apart_from([flashed.build_id])
        cautions += [] if options.folder else Changes.between(flashed, bundle).warnings()
    hosting = None
    if options.has_host:
        hosting = _hosting(flashed, bundle, host_at, options, arguments.get("update_contacts"), progress)
    plan.check_names(bundle)
    experiment = Experiment(bundle, options, plan, hosting=hosting)
    if given.air is not None:
        from host_preprocess.sites import read_links  # its readers take a while to import

        surveyed = read_links(given.air, bundle.names)
        experiment = replace(experiment, air=replace(surveyed.survey, min_pdr=bundle.min_pdr))
        cautions += surveyed.warnings
    for caution in cautions:
        warnings.warn(caution, stacklevel=3)
    play = partial(_play, experiment, files, progress)
    return outside_any_loop(play) if hosting and hosting.host else play()


def _play(experiment: Experiment, files: Files, progress: Progress) -> Results | Spread:
    return (
        experiment.run(files, progress)[0]
        if experiment.options.seeds is None
        else _over_seeds(experiment, files, progress)
    )


def _as_scenario(scenario: Scenario | PathLike | None) -> Scenario:
    if scenario is None:
        return Scenario()
    return scenario if isinstance(scenario, Scenario) else read_scenario(scenario)


def _usual_gateway(bundle: Bundle) -> str:
    return "gateway" if "gateway" in bundle.names else bundle.names[bundle.site_order[0]]


def _hosting(
    old: Bundle, new: Bundle, gateway: str, options: RunOptions, contacts: list[str] | None, progress: Progress
) -> Hosting:
    network_key = None if options.key is None else read_key(options.key)
    key = None if options.update_key is None else read_update_key(options.update_key, network_key)
    renamed = Changes.between(old, new).renamed
    if options.serve is not None:
        return Hosting(gateway, old, key, renamed=renamed)
    app = None if options.update_app is None else checked_application(Path(options.update_app)).encode()
    plan = Plan(new, key or _EMULATED_UPDATE_KEY, app, contacts)
    check_plan(plan)
    host = EmulatedHost(
        old, None if options.update is None else plan, options.folder, silent if options.seeds else progress
    )
    return Hosting(gateway, old, plan.key, app, host, renamed)


def _over_seeds(experiment: Experiment, files: Files, progress: Progress) -> Spread:
    """Run every seed. The first runs in this process, and writes the files."""
    import joblib

    first = experiment.options.seed
    count = experiment.options.seeds or 1
    jobs = [joblib.delayed(_run_elsewhere)(experiment.with_seed(seed)) for seed in range(first + 1, first + count)]
    with joblib.Parallel(n_jobs=-1, return_as="generator") as pool:
        return Spread.of(experiment.run(files, progress, pool(jobs)))


def _run_elsewhere(experiment: Experiment) -> Results:
    with redirect_stdout(sys.stderr):  # applications print
        return experiment.run()[0]
