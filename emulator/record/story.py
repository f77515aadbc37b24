"""A packet's events in a bounded number of steps, for the report."""

from dataclasses import dataclass

_MAX_STEPS = 200
_REPEATING = ("retry", "miss", "wait")


@dataclass(slots=True)
class Step:
    """An event, and its repeats until the packet moves on."""

    start: float
    end: float
    times: int
    event: str
    node: int
    peer: int | None
    reason: str | None
    radius: int | None
    frame: int | None  # the first


class Story:
    def __init__(self) -> None:
        self.steps: list[Step] = []
        self.left_out = 0  # steps from the middle
        self._repeating: dict[tuple[object, ...], Step] = {}

    def add(
        self,
        time: float,
        event: str,
        node: int,
        peer: int | None,
        reason: str | None,
        radius: int | None,
        frame: int | None,
    ) -> None:
        key = event, node, peer, reason
        if step := self._repeating.get(key):
            step.end, step.times = time, step.times + 1
            return
        step = Step(time, time, 1, event, node, peer, reason, radius, frame)
        if event in _REPEATING:
            self._repeating[key] = step
        elif event == "hop":
            self._repeating.clear()
        if len(self.steps) == _MAX_STEPS:
            del self.steps[_MAX_STEPS // 2]
            self.left_out += 1
        self.steps.append(step)
