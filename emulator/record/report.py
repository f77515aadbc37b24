"""The report: one HTML page that needs nothing else."""

import json
from collections.abc import Sequence
from dataclasses import asdict, astuple, fields
from importlib.metadata import version
from importlib.resources import files
from operator import attrgetter

from codec.bundle import Bundle
from emulator.air.medium import Medium
from emulator.options import RunOptions
from emulator.record.layout import map_points
from emulator.record.recorder import Recorder
from emulator.record.results import energy_of
from emulator.record.spread import Spread
from emulator.record.story import Step, Story
from emulator.record.tracker import Flight
from emulator.scenario import Scenario

_MAX_LINKS_DRAWN = 150_000
_MIN_FAILURES = 4


def page(
    bundle: Bundle,
    options: RunOptions,
    plan: Scenario,
    recorder: Recorder,
    medium: Medium,
    spread: Spread,
    dead: Sequence[int],
) -> str:
    tracker = recorder.tracker
    results = spread.runs[0]
    energy = energy_of(recorder, medium)
    points = map_points(bundle)
    scenario = plan.as_toml()
    flags = options.flags()
    if scenario:
        flags.append("--scenario scenario.toml")
    data = {
        "version": version("hoplabel"),
        "build": asdict(bundle.settings) | {"id": bundle.build_id, "digest": bundle.digest},
        "command": " \\\n  ".join(["hoplabel emulate " + ("FOLDER" if options.folder else "NET.hop"), *flags]),
        "scenario": scenario,
        "results": asdict(results),
        "names": list(bundle.names),
        "points": (points - points.min(axis=0)).round(3).tolist(),
        "hasPositions": bundle.has_positions,
        "leaves": bundle.leaves.tolist(),
        "links": bundle.links.tolist() if len(bundle.links) <= _MAX_LINKS_DRAWN else [],
        "load": recorder.load,
        "energy": energy.total_mj.round(1).tolist(),
        "airtime": [round(us / 1e6, 4) for us in medium.airtime.total_us],
        "duty": [round(100 * share, 4) for share in medium.airtime.duty_cycles()],
        "battery": [results.battery_days.get(name) for name in bundle.names] if options.battery else None,
        "failed": _failed_links(recorder, medium),
        "timeline": {"width": tracker.timeline.width_us / 1e6, "bins": list(map(astuple, tracker.timeline.bins))},
        "seeds": [(run.seed, run.delivered, run.reachable) for run in spread.runs],
        "delivery": spread.delivery,
        "dead": dead,
        "stepKeys": [field.name for field in fields(Step)],
        "lostAt": tracker.lost_at,
        "packets": {
            fate: [_packet(flight) for flight in sorted(flights, key=attrgetter("number"))]
            for fate, flights in tracker.examples.items()
        },
    }
    # Without "<", no name can close the script element that holds the data.
    text = json.dumps(data, separators=(",", ":")).replace("<", "\\u003c")
    return files("emulator.record").joinpath("report.html").read_text("utf-8").replace("__DATA__", text)


def _packet(flight: Flight) -> dict[str, object]:
    story = flight.story or Story()
    return {
        "number": flight.number,
        "target": flight.target,
        "outcome": flight.outcome,
        "path": flight.path(),
        "steps": list(map(astuple, story.steps)),
        "leftOut": story.left_out,
    }


def _failed_links(recorder: Recorder, medium: Medium) -> list[tuple[int, int, int, int]]:
    """Return the lossy links, worst first, each as its sender, addressee, frames lost and frames sent."""
    return [
        (*ends, lost, recorder.tries[ends]) for ends, lost in medium.failures.most_common() if lost >= _MIN_FAILURES
    ]
