"""The report: one HTML page that needs nothing else."""

import json
from collections.abc import Sequence
from dataclasses import asdict
from importlib.metadata import version
from importlib.resources import files

from codec.bundle import Bundle
from emulator.air.energy import Energy
from emulator.options import RunOptions
from emulator.record.recorder import Recorder
from emulator.record.results import Results
from emulator.scenario import Scenario

_MAX_LINKS_DRAWN = 150_000


def page(
    bundle: Bundle,
    options: RunOptions,
    plan: Scenario,
    recorder: Recorder,
    energy: Energy,
    results: Results,
    dead: Sequence[int],
) -> str:
    tracker = recorder.tracker
    flights = sorted(tracker.examples[True] + tracker.examples[False], key=lambda flight: flight.number)
    scenario = plan.as_toml()
    flags = options.flags() + ["--scenario scenario.toml"] * bool(scenario)
    data = {
        "version": version("hoplabel"),
        "build": asdict(bundle.settings) | {"id": bundle.build_id, "digest": bundle.digest},
        "command": " \\\n  ".join(["hoplabel emulate NET.hop", *flags]),
        "scenario": scenario,
        "results": asdict(results),
        "names": list(bundle.names),
        "points": ((bundle.points - bundle.points.min(axis=0)) / bundle.settings.radio_range).round(3).tolist(),
        "links": bundle.links.tolist() if len(bundle.links) <= _MAX_LINKS_DRAWN else [],
        "load": recorder.load,
        "energy": energy.total_mj.round(1).tolist(),
        "dead": dead,
        "lostAt": tracker.lost_at,
        "packets": [{"number": f.number, "target": f.target, "outcome": f.outcome, "path": f.path()} for f in flights],
    }
    # Without "<", no name can close the script element that holds the data.
    text = json.dumps(data, separators=(",", ":")).replace("<", "\\u003c")
    return files("emulator.record").joinpath("report.html").read_text("utf-8").replace("__DATA__", text)
