"""The records that results hold. docs/manual/experiments.md explains each key. Times are seconds of the scenario."""

from typing import TypedDict


class PacketRecord(TypedDict):
    packet: int
    source: str
    target: str
    sent_s: float
    reachable: bool
    outcome: str
    last_node: str
    latency_ms: float | None
    hops: int | None
    stretch: float | None
    source_id: int
    target_id: int
    sequence: int | None
    seed: int


class NodeRecord(TypedDict):
    node: str
    id: int
    x: float | None
    y: float | None
    is_leaf: bool
    died: bool
    sent: int
    delivered: int
    lost_here: int
    data_frames: int
    airtime_seconds: float
    duty_cycle: float
    energy_mj: float
    battery_days: float | None
    seed: int


class EventRecord(TypedDict):
    time: float
    event: str
    node: str
    packet: int | None
    peer: str | None
    reason: str | None
    attempt: int | None
    radius: int | None
    frame: int | None
    seed: int
