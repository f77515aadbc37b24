"""Where a target's next input comes from: a user's bundle, the seeds and the corpus, a generator, or a mutation."""

from collections import deque
from collections.abc import Callable, Sequence
from enum import Enum, auto
from random import Random

from codec.label import Kind
from hoplabel.fuzzing import rules, samples
from hoplabel.fuzzing.cases import GENERATORS, valid_inputs
from hoplabel.fuzzing.mutation import MAX_BYTES, mutate
from hoplabel.fuzzing.targets import mgmt, provision_seeds, watch

_BUNDLE_SHARE = 0.5  # of the inputs, until each of its labels has run
_GENERATED_SHARE = 0.35  # of the inputs that are not known in advance
_RECENT_INPUTS = 100


class Origin(Enum):
    BUNDLE = auto()
    KNOWN = auto()
    GENERATED = auto()
    MUTATED = auto()


def seeds(target: str) -> list[bytes]:
    own = {"upkeep": mgmt.seeds, "watch": watch.seeds, "provision": provision_seeds.seeds}
    return own[target]() if target in own else samples.seeds(target) + rules.inputs(target)


class Inputs:
    """The inputs of one target. Add to `corpus` whatever else is worth mutating."""

    def __init__(
        self,
        target: str,
        rng: Random,
        corpus: list[bytes],
        bundled: Sequence[bytes],
        kinds: Callable[[], Sequence[Kind]],
    ) -> None:
        self.corpus = corpus
        self._target, self._rng = target, rng
        self._seeds = seeds(target)
        self._known = self._seeds + corpus
        self._bundled = sorted(bundled, key=len)  # the largest runs first, in case the time is too short for all
        self._generated = valid_inputs(target, rng, kinds) if target in GENERATORS else None
        self._recent = deque[bytes](maxlen=_RECENT_INPUTS)

    def take(self) -> tuple[bytes, Origin]:
        rng = self._rng
        if self._bundled and rng.random() < _BUNDLE_SHARE:
            return self._remembered(self._bundled.pop()), Origin.BUNDLE
        if self._known:
            return self._known.pop(), Origin.KNOWN
        if self._generated and rng.random() < _GENERATED_SHARE:
            return self._remembered(next(self._generated)), Origin.GENERATED
        pools = [pool for pool in (self._seeds, self.corpus, self._recent, self._recent) if pool]
        return mutate(self._target, rng.choice(rng.choice(pools)), rng), Origin.MUTATED

    def _remembered(self, data: bytes) -> bytes:
        if len(data) <= MAX_BYTES:
            self._recent.append(data)
        return data
