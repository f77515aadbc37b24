"""What an experiment found."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from emulator.air.energy import Energy
from emulator.air.medium import Medium
from emulator.options import RunOptions
from emulator.record.recorder import Recorder


@dataclass(frozen=True)
class Results:
    """The results of one run. docs/manual/emulator.md explains each field."""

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
    refused: int = 0
    protocol: str = "hoplabel"
    airtime_seconds: float = 0.0
    duty_cycle_max: float = 0.0
    battery_days: dict[str, float] = field(default_factory=dict)
    updated: int | None = None
    not_updated: list[str] = field(default_factory=list)
    update_seconds: float | None = None
    labels_sent: int | None = None


def energy_of(recorder: Recorder, medium: Medium) -> Energy:
    return Energy.of(medium.radio, recorder.alive_us, recorder.asleep_us, medium.airtime.total_us)


def summarise(
    names: Sequence[str], options: RunOptions, recorder: Recorder, medium: Medium, dead: int, wall_seconds: float
) -> Results:
    tracker = recorder.tracker
    energy = energy_of(recorder, medium)
    days = zip(names, energy.battery_days(options.battery), strict=True) if options.battery else ()
    return Results(
        seed=options.seed,
        radio=medium.radio.name,
        engine=options.engine,
        protocol=options.protocol,
        sent=tracker.sent,
        refused=tracker.refused,
        reachable=tracker.reachable,
        delivered=tracker.delivered,
        delivered_twice=tracker.delivered_twice,
        lost=dict(sorted(tracker.lost.items())),
        hops=recorder.hops,
        latency_ms={f"p{percentile}": tracker.latency_ms(percentile) for percentile in (50, 90, 99, 100)},
        stretch_mean=tracker.stretch_sum / tracker.delivered if tracker.delivered else None,
        stretch_max=tracker.stretch_max if tracker.delivered else None,
        frames=recorder.frames,
        control_overhead=1 - recorder.frame_bytes["data"] / max(sum(recorder.frame_bytes.values()), 1),
        collisions=medium.collisions,
        drops=dict(sorted(recorder.drops.items())),
        energy_mj={
            "mean": float(energy.total_mj.mean()),
            "max": float(energy.total_mj.max()),
            "transmit_max": float(energy.transmit_mj.max()),
        },
        airtime_seconds=sum(medium.airtime.total_us) / 1e6,
        duty_cycle_max=max(medium.airtime.duty_cycles()),
        battery_days={name: round(each, 2) for name, each in days if each},
        dead=dead,
        boot_seconds=tracker.start_us / 1e6,
        emulated_seconds=recorder.end_us / 1e6,
        wall_seconds=wall_seconds,
        trace_sha256=recorder.trace.hexdigest(),
    )
