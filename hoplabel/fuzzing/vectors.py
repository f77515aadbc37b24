"""Test vectors for someone who writes a decoder in another language."""

import json
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from random import Random
from typing import Any

from codec.frame import decode_frame
from codec.label import VERSION, decode_address, decode_label
from codec.support.errors import FormatError
from codec.support.files import write_file
from hoplabel.fuzzing import reference, samples
from hoplabel.fuzzing.mutation import mutate

_MUTANTS = 3000


def plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: plain(item) for name, item in value.items() if not name.startswith("_") and item is not None}
    if isinstance(value, list):
        return [plain(item) for item in value]
    return value.hex() if isinstance(value, bytes) else value


def _vectors(target: str, decode: Callable[[bytes], Any], rng: Random) -> Iterator[dict[str, Any]]:
    """The samples, and one mutant for each field that can be at fault."""
    seeds, blamed = samples.seeds(target), set()
    for data in seeds:
        yield {"hex": data.hex(), "valid": True, "fields": plain(decode(data))}
    for _ in range(_MUTANTS):
        data = mutate(target, rng.choice(seeds), rng)
        try:
            decode(data)
        except FormatError as error:
            if (kind := re.sub(r"\d+", "", str(error))) not in blamed:
                blamed.add(kind)
                fault = {"field": error.field, "bit_offset": error.bit_offset, "problem": error.problem}
                yield {"hex": data.hex(), "valid": False, "error": fault}


def _steps(rng: Random) -> Iterator[dict[str, Any]]:
    for bundle in samples.networks():
        for _ in range(20):
            node, target = rng.sample(range(len(bundle)), 2)
            label, address = bundle.labels[node], bundle.address(target)
            hop, potential = reference.expected_step(decode_label(label), decode_address(address))
            known = 0 <= potential < reference.NO_POTENTIAL
            yield {
                "label": label.hex(),
                "address": address.hex(),
                "hop": hop,
                "potential": potential if known else None,
            }


def write_vectors(path: Path, seed: int) -> int:
    rng = Random(seed)
    groups = {
        "labels": list(_vectors("label", decode_label, rng)),
        "addresses": list(_vectors("address", decode_address, rng)),
        "frames": list(_vectors("packet", decode_frame, rng)),
        "steps": list(_steps(rng)),
    }
    write_file(path, json.dumps({"format_version": VERSION, **groups}, indent=1).encode())
    return sum(map(len, groups.values()))
