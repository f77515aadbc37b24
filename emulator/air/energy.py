"""The radios' energy. A radio listens whenever its node is alive and it is not transmitting."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from codec.radios import SUPPLY_VOLTS, Radio
from codec.support.arrays import Floats


class Energy(NamedTuple):
    """Per node."""

    total_mj: Floats
    transmit_mj: Floats

    @classmethod
    def of(cls, radio: Radio, alive_us: Sequence[int], transmit_us: Sequence[int]) -> "Energy":
        transmit_mj = SUPPLY_VOLTS * radio.transmit_ma * np.array(transmit_us, float) / 1e6
        listen_mj = SUPPLY_VOLTS * radio.listen_ma * np.subtract(alive_us, transmit_us) / 1e6
        return cls(transmit_mj + listen_mj, transmit_mj)
