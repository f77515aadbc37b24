"""A channel whose links are as a survey measured them."""

from collections.abc import Collection, Sequence

from codec.graph.survey import Survey
from codec.support.arrays import Floats, Ints


def by_sender(nodes: int, pairs: Ints, values: Floats) -> list[dict[int, float]]:
    table: list[dict[int, float]] = [{} for _ in range(nodes)]
    for (sender, receiver), value in zip(pairs.tolist(), values.tolist(), strict=True):
        table[sender][receiver] = value
    return table


class Measured:
    """Each frame arrives with its direction's PDR. A node that is heard at all, however seldom, always disturbs."""

    def __init__(self, nodes: int, survey: Survey) -> None:
        self.links = survey.usable()
        self.is_lossless = bool((survey.pdr == 1).all()) and len(survey.pairs) == 2 * len(self.links)
        self._pdr = by_sender(nodes, survey.pairs, survey.pdr)

    def hearers(self, sender: int) -> Collection[int]:
        return self._pdr[sender]

    def loss(self, sender: int, receiver: int) -> float:
        return 1 - self._pdr[sender].get(receiver, 0)

    def strength(self, sender: int, receiver: int) -> float:
        return self._pdr[sender].get(receiver, 0)

    def rssi(self, sender: int, receiver: int) -> int | None:
        return None

    def drowns(self, rivals: Sequence[int], sender: int, receiver: int) -> bool:
        return any(receiver in self._pdr[rival] for rival in rivals)

    def may_clash(self, sender: int, other: int) -> bool:
        return True
