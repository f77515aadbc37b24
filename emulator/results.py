"""What an experiment found."""

from dataclasses import dataclass

import numpy as np

from codec.frame import FrameType
from codec.radios import SUPPLY_VOLTS
from emulator.mesh import Mesh


@dataclass(frozen=True)
class Results:
    """docs/emulator.md explains each field."""

    seed: int
    radio: str
    engine: str
    sent: int
    reachable: int
    delivered: int
    delivered_twice: int
    lost: dict[str, int]
    hops: int
    latency_ms: dict[str, float | None]
    stretch_mean: float | None
    stretch_max: float | None
    frames: dict[str, int]
    control_overhead: float
    collisions: int
    drops: dict[str, int]
    energy_mj: dict[str, float]
    dead: int
    boot_seconds: float
    emulated_seconds: float
    wall_seconds: float
    trace_sha256: str


def node_energy_mj(mesh: Mesh) -> list[float]:
    """The radio's alone. It listens whenever the node is alive and not transmitting."""
    radio, transmit_us = mesh.medium.radio, np.array(mesh.medium.transmit_us)
    listen_us = mesh.end_us - np.array(mesh.down_us) - transmit_us
    energy: list[float] = (
        SUPPLY_VOLTS * (radio.transmit_ma * transmit_us + radio.listen_ma * listen_us) / 1e6
    ).tolist()
    return energy


def summarise(mesh: Mesh, seed: int, engine: str, dead: int, wall_seconds: float) -> Results:
    tracker, radio, energy = mesh.tracker, mesh.medium.radio, node_energy_mj(mesh)
    return Results(
        seed=seed,
        radio=radio.name,
        engine=engine,
        sent=tracker.sent,
        reachable=tracker.reachable,
        delivered=tracker.delivered,
        delivered_twice=tracker.delivered_twice,
        lost=dict(sorted(tracker.lost.items())),
        hops=mesh.hops,
        latency_ms={f"p{percentile}": tracker.latency_ms(percentile) for percentile in (50, 90, 99, 100)},
        stretch_mean=tracker.stretch_sum / tracker.delivered if tracker.delivered else None,
        stretch_max=tracker.stretch_max if tracker.delivered else None,
        frames={kind.name.lower(): mesh.frames[kind] for kind in FrameType},
        control_overhead=1 - mesh.frame_bytes[FrameType.DATA] / max(sum(mesh.frame_bytes), 1),
        collisions=mesh.medium.collisions,
        drops=dict(sorted(mesh.drops.items())),
        energy_mj={
            "mean": sum(energy) / len(energy),
            "max": max(energy),
            "transmit_max": SUPPLY_VOLTS * radio.transmit_ma * max(mesh.medium.transmit_us) / 1e6,
        },
        dead=dead,
        boot_seconds=tracker.start_us / 1e6,
        emulated_seconds=mesh.end_us / 1e6,
        wall_seconds=wall_seconds,
        trace_sha256=mesh.trace.hexdigest(),
    )
