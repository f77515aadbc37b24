"""The report: one HTML page that needs nothing else."""

import json
from collections.abc import Sequence
from dataclasses import asdict
from importlib.resources import files

from emulator.mesh import Mesh
from emulator.results import Results, node_energy_mj

_MAX_LINKS_DRAWN = 150_000


def page(mesh: Mesh, results: Results, dead: Sequence[int]) -> str:
    bundle, tracker = mesh.bundle, mesh.tracker
    flights = sorted(tracker.examples[True] + tracker.examples[False], key=lambda flight: flight.number)
    data = {
        "results": asdict(results),
        "names": list(bundle.names),
        "points": ((bundle.points - bundle.points.min(axis=0)) / bundle.settings.radio_range).round(3).tolist(),
        "links": bundle.links.tolist() if len(bundle.links) <= _MAX_LINKS_DRAWN else [],
        "load": mesh.load,
        "energy": [round(energy, 1) for energy in node_energy_mj(mesh)],
        "dead": dead,
        "lostAt": tracker.lost_at,
        "packets": [{"number": f.number, "target": f.target, "outcome": f.outcome, "path": f.path()} for f in flights],
    }
    # Without "<", no name can close the script element that holds the data.
    text = json.dumps(data, separators=(",", ":")).replace("<", "\\u003c")
    return files("emulator").joinpath("report.html").read_text("utf-8").replace("__DATA__", text)
