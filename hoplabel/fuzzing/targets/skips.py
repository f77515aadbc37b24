"""What a user's decoder does not implement, as its `skip` answers show, so that it is no longer asked for that."""

import math
from collections import Counter
from itertools import product

from codec.frame import COMPACT, VERSION, FrameType
from codec.label import ZONE_KINDS, Kind, kind_in

_SKIPS_TO_GIVE_UP = 8  # more than one, since a decoder may skip only some inputs of a kind, such as those with wide ids
_LONG_BYTES = 4096  # a longer input of a kind that the decoder implements is skipped for its length


def _label_class(verb: str, kind: int) -> str:
    return f"{verb} of kind {kind}" if kind <= max(Kind) else f"{verb} of an unknown kind"


def _frame_class(version: int, frame_type: int) -> str:
    return f"frame of version {version}, type {frame_type}" if version <= VERSION else "frame of an unknown version"


def _class_of(verb: str, data: bytes) -> str:
    """Name the class of a question by the first byte of its label or frame."""
    return _frame_class(data[0] >> 5, data[0] & 7) if verb == "frame" else _label_class(verb, kind_in(data))


def _frame_classes(kind: Kind) -> list[str]:
    if kind in ZONE_KINDS:
        return [_frame_class(COMPACT, each) for each in FrameType if each not in (FrameType.RESCUE, FrameType.OFFER)]
    return [_frame_class(VERSION, each) for each in FrameType]


class Skips:
    """A class of questions is given up after a few skips, unless the decoder has answered for a valid input of it."""

    def __init__(self) -> None:
        self._skips = Counter[str]()
        self._implemented: set[str] = set()
        self._too_long = math.inf

    def note(self, verb: str, data: bytes, *, is_skipped: bool, is_valid: bool) -> None:
        name = _class_of(verb, data)
        if is_skipped and name not in self._implemented:
            self._skips[name] += 1
        elif is_skipped and is_valid and len(data) > _LONG_BYTES:
            self._too_long = min(self._too_long, len(data))
        elif is_valid and not is_skipped:  # a decoder may refuse a bad checksum before it looks at the kind
            self._implemented.add(name)
            del self._skips[name]

    def _is_open(self, name: str) -> bool:
        return self._skips[name] < _SKIPS_TO_GIVE_UP

    def allows(self, verb: str, data: bytes) -> bool:
        """Return whether to ask about this label or frame."""
        return 0 < len(data) < self._too_long and self._is_open(_class_of(verb, data))

    def kinds(self, target: str) -> list[Kind]:
        """Return the kinds of label for which the target still has questions."""
        if target == "packet":
            return [kind for kind in Kind if any(map(self._is_open, _frame_classes(kind)))]
        verbs = ("label", "route") if target == "label" else ("route",)
        return sorted({kind for kind, verb in product(Kind, verbs) if self._is_open(_label_class(verb, kind))})

    def given_up(self) -> list[str]:
        names = sorted(name for name in self._skips if not self._is_open(name))
        return names + ([] if self._too_long == math.inf else [f"inputs of {self._too_long:,} bytes or more"])
