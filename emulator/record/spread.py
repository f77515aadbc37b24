"""What several seeds of one experiment found."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from statistics import fmean, stdev

from scipy.special import betaincinv, stdtrit

from emulator.record.records import Records
from emulator.record.results import Results
from emulator.record.rows import EventRecord, NodeRecord, PacketRecord

_TAIL = 0.025


@dataclass(frozen=True)
class Spread:
    runs: list[Results]
    # The `mean` share of reachable packets, and its 95% interval from `low` to `high`.
    delivery: dict[str, float | None]

    @cached_property
    def packets(self) -> Sequence[PacketRecord]:
        """The packets of all runs. Each record has its `seed`."""
        return Records(PacketRecord, (tuple(record.values()) for run in self.runs for record in run.packets))

    @cached_property
    def nodes(self) -> Sequence[NodeRecord]:
        return Records(NodeRecord, (tuple(record.values()) for run in self.runs for record in run.nodes))

    @cached_property
    def events(self) -> Sequence[EventRecord]:
        return Records(EventRecord, (tuple(record.values()) for run in self.runs for record in run.events))

    @classmethod
    def of(cls, runs: Sequence[Results]) -> "Spread":
        """Summarise runs. The interval covers Student's over the runs and the exact binomial one over all packets.

        Losses come in clusters, which only the first sees; but runs that all agree would leave it no width.
        """
        shares = [run.delivered / run.reachable for run in runs if run.reachable]
        if not shares:
            return cls(list(runs), dict.fromkeys(("mean", "low", "high")))
        mean, count = fmean(shares), len(shares)
        margin = stdtrit(count - 1, 1 - _TAIL) * stdev(shares) / count**0.5 if count > 1 else 0
        arrived = sum(run.delivered for run in runs)
        lost = sum(run.reachable for run in runs) - arrived
        low = min(mean - margin, betaincinv(arrived, lost + 1, _TAIL) if arrived else 0)
        high = max(mean + margin, betaincinv(arrived + 1, lost, 1 - _TAIL) if lost else 1)
        return cls(list(runs), {"mean": mean, "low": float(max(low, 0)), "high": float(min(high, 1))})
