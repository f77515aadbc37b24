"""What an experiment found."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from codec.bundle import Bundle
from codec.support.errors import InputError
from emulator.air.energy import Energy
from emulator.air.medium import Medium
from emulator.host import Decision
from emulator.options import RunOptions
from emulator.record.recorder import Recorder
from emulator.record.records import Records
from emulator.record.rows import EventRecord, NodeRecord, PacketRecord


class Tables(NamedTuple):
    packets: Sequence[PacketRecord]
    nodes: Sequence[NodeRecord]
    events: Sequence[EventRecord] | None


class MissingTableError(InputError, AttributeError):
    """This is an `AttributeError` too, so that `hasattr` and a notebook's completion pass over it."""


class _HasTables:
    """The tables lie in a slot, so that `dataclasses.asdict` and `vars` give the command's JSON and nothing else."""

    __slots__ = ("_tables",)
    _tables: Tables


@dataclass(frozen=True)
class Results(_HasTables):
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
    dead_nodes: list[str] = field(default_factory=list)
    gateway: str | None = None
    healing: list[Decision] = field(default_factory=list)

    def __setstate__(self, state: Any) -> None:
        values, slots = state if isinstance(state, tuple) else (state, {})
        for name, value in (values | slots).items():
            object.__setattr__(self, name, value)

    def with_tables(self, tables: Tables) -> "Results":
        object.__setattr__(self, "_tables", tables)
        return self

    @property
    def packets(self) -> Sequence[PacketRecord]:
        """A record for each packet, in the order in which their fates were settled."""
        return self._all_tables().packets

    @property
    def nodes(self) -> Sequence[NodeRecord]:
        """A record for each node, in the order of the site."""
        return self._all_tables().nodes

    @property
    def events(self) -> Sequence[EventRecord]:
        """A record for each event, in the order of time. The run must have been asked for them."""
        events = self._all_tables().events
        if events is None:
            raise MissingTableError("these results have no events: pass events=True to emulate")
        return events

    def _all_tables(self) -> Tables:
        if not hasattr(self, "_tables"):
            raise MissingTableError("only the results that emulate returns have records, and not a changed copy")
        return self._tables


def energy_of(recorder: Recorder, medium: Medium) -> Energy:
    return Energy.of(medium.radio, recorder.alive_us, recorder.asleep_us, medium.airtime.total_us)


def node_records(
    bundle: Bundle, options: RunOptions, recorder: Recorder, medium: Medium, dead: Sequence[int]
) -> Records[NodeRecord]:
    tracker, energy, died = recorder.tracker, energy_of(recorder, medium), set(dead)
    points = bundle.points.tolist() if bundle.has_positions else [(None, None)] * len(bundle)
    days = energy.battery_days(options.battery) if options.battery else [None] * len(bundle)
    is_leaf, duty_cycles, energy_mj = bundle.is_leaf.tolist(), medium.airtime.duty_cycles(), energy.total_mj.tolist()
    rows = (
        (
            *(bundle.names[node], int(bundle.ids[node]), *points[node], is_leaf[node], node in died),
            *(tracker.sent_by[node], tracker.delivered_for[node], tracker.lost_at[node], recorder.load[node]),
            *(
                medium.airtime.total_us[node] / 1e6,
                duty_cycles[node],
                energy_mj[node],
                days[node] or None,
                options.seed,
            ),
        )
        for node in bundle.site_order
    )
    return Records(NodeRecord, rows)


def summarise(
    names: Sequence[str],
    options: RunOptions,
    protocol: str,
    recorder: Recorder,
    medium: Medium,
    dead: Sequence[int],
    wall_seconds: float,
) -> Results:
    tracker = recorder.tracker
    energy = energy_of(recorder, medium)
    days = zip(names, energy.battery_days(options.battery), strict=True) if options.battery else ()
    return Results(
        seed=options.seed,
        radio=medium.radio.name,
        engine=options.engine,
        protocol=protocol,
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
        dead=len(dead),
        dead_nodes=sorted(names[node] for node in dead),
        boot_seconds=tracker.start_us / 1e6,
        emulated_seconds=recorder.end_us / 1e6,
        wall_seconds=wall_seconds,
        trace_sha256=recorder.trace.hexdigest(),
    )
