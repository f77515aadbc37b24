"""Coverage-guided fuzzing with Atheris. It runs as a process of its own, because libFuzzer never returns.

Usage: python -m hoplabel.fuzzing.guided TARGET FINDING_FILE [libFuzzer's arguments]
"""

import os
import sys
from importlib import import_module
from pathlib import Path
from random import Random

import atheris

# Those that the node loads only when it needs them must be loaded here, to be instrumented.
_NODE_MODULES = "node auth runs trees listed compact service_rescue endpoint cipher sender switchboard upkeep updater"


def main(target: str, finding_file: str, *arguments: str) -> None:
    with atheris.instrument_imports(include=["codec", "node_runtime"]):
        import codec.bundle
        import codec.frame  # noqa: F401

        for module in _NODE_MODULES.split():
            import_module(f"node_runtime.{module}")
    from hoplabel.fuzzing.executor import Executor
    from hoplabel.fuzzing.mutation import mutate, sealed, unsealed

    executor = Executor()

    def test_one(data: bytes) -> None:
        if executor.run(target, data).is_finding:
            Path(finding_file).write_bytes(data)
            executor.close()
            os._exit(0)

    def mutant(data: bytes, max_bytes: int, seed: int) -> bytes:
        if seed % 4:
            return mutate(target, data, Random(seed))[:max_bytes]
        return sealed(target, atheris.Mutate(unsealed(target, data) or b"\0", max_bytes))[:max_bytes]

    atheris.Setup([target, *arguments], test_one, custom_mutator=mutant)
    atheris.Fuzz()


if __name__ == "__main__":
    main(*sys.argv[1:])
