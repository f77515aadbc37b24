"""A fuzzing run: its corpus, its two mutators, and its findings."""

import hashlib
import math
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass, field
from functools import partial
from importlib.util import find_spec
from itertools import islice
from pathlib import Path
from random import Random
from typing import NamedTuple

from codec.bundle import Bundle
from codec.label import Kind
from codec.support.errors import CheckError, InputError, check_choice, check_number
from codec.support.files import read_file, write_file
from codec.support.progress import Progress
from hoplabel.fuzzing.cases import GENERATORS, valid_inputs
from hoplabel.fuzzing.executor import Executor
from hoplabel.fuzzing.inputs import Inputs, Origin, seeds
from hoplabel.fuzzing.targets import foreign
from hoplabel.fuzzing.targets.checks import TARGETS
from hoplabel.fuzzing.targets.reached import Reached

_MAX_INPUT_BYTES = 1 << 24
_MAX_FINDINGS = 3  # one fault shows in many ways
_MIN_ATHERIS_SECONDS, _MIN_ATHERIS_EXECUTIONS = 2, 2000  # for one target: less is not worth starting it
_GENERATED_ATHERIS_SEEDS = 200


class Limit(NamedTuple):
    seconds: float | None
    executions: int | None


@dataclass
class Finding:
    target: str
    problem: str
    file: str
    detail: str  # for --decoder: the question, and what came of it


@dataclass
class Totals:
    micropython: bool
    reached: Reached
    executions: int = 0
    atheris_executions: int = 0
    decoder: dict[str, int] | None = None  # how many questions it answered, and how many it skipped
    answers: dict[str, int] | None = None  # how often the decoder gave each answer
    not_asked: list[str] = field(default_factory=list)  # the classes of questions that it kept skipping
    bundle: dict[str, int] | None = None  # how many labels it has, and how many were checked
    by_target: dict[str, int] = field(default_factory=dict)
    details: list[Finding] = field(default_factory=list)

    @classmethod
    def of(cls, executor: Executor) -> "Totals":
        return cls(executor.has_micropython, executor.checks.reached)

    def add_answers(self, executor: Executor) -> None:
        if isinstance(executor.checks, foreign.ForeignChecks):
            self.answers = answers = executor.checks.answers
            self.decoder = {"answered": sum(answers.values()) - answers["skip"], "skipped": answers["skip"]}
            self.not_asked = executor.checks.skips.given_up()

    def require_checks(self) -> None:
        """Raise a `CheckError` if the run found nothing only because it did not look."""
        if self.details:
            return
        if not self.executions:
            raise CheckError("nothing was checked, since no input ran: raise --seconds or --executions")
        if self.decoder and not self.decoder["answered"]:
            raise CheckError("nothing was checked, since the decoder answered no question except with `skip`")
        if self.bundle and not self.bundle["checked"]:
            raise CheckError("no label of the bundle was checked: the decoder skips them, or the run was too short")

    def count(self, target: str, executions: int = 1) -> None:
        self.executions += executions
        self.by_target[target] = self.by_target.get(target, 0) + executions


def replay(path: Path, decoder: str | None = None) -> Totals:
    """Run a saved input again. Its name, or its folder's, says which target it is for."""
    data = read_file(path, _MAX_INPUT_BYTES)
    targets = TARGETS if decoder is None else foreign.TARGETS
    target = next((name for name in (*re.split(r"[-.]", path.name)[:1], path.parent.name) if name in targets), None)
    if target is None:
        raise InputError(f"the name of {path} must start with its target: {', '.join(targets)}")
    with closing(Executor(decoder)) as executor:
        totals = Totals.of(executor)
        outcome = executor.run(target, data, measure_memory=True)
    totals.count(target)
    totals.add_answers(executor)
    if outcome.is_finding:
        totals.details.append(Finding(target, outcome.summary, str(path), outcome.detail))
    return totals


def fuzz(
    corpus: Path,
    targets: Sequence[str],
    limit: Limit,
    seed: int,
    atheris: bool,
    decoder: str | None,
    bundle: Bundle | None,
    progress: Progress,
) -> Totals:
    known = TARGETS if decoder is None else foreign.TARGETS
    targets = list(dict.fromkeys(targets or known))
    for target in targets:
        check_choice("target", target, known)
    check_number("seconds", limit.seconds or 0)
    if bundle and "label" not in targets:
        raise InputError("--bundle adds labels, so --target must include label")
    with closing(Executor(decoder)) as executor:
        run = _Campaign(corpus, executor, Totals.of(executor), limit, progress)
        if atheris and decoder is None and find_spec("atheris"):
            for target in targets:
                run.guided(target, seed, share=0.5 / len(targets))
        run.built_in(targets, Random(seed), bundle.labels if bundle else [])
    run.totals.add_answers(executor)
    return run.totals


@dataclass
class _Campaign:
    corpus: Path
    executor: Executor
    totals: Totals
    limit: Limit
    progress: Progress
    started: float = field(default_factory=time.monotonic)

    def is_over(self) -> bool:
        seconds, executions = (math.inf if bound is None else bound for bound in self.limit)
        if not (seconds and executions):
            return True
        done = max((time.monotonic() - self.started) / seconds, self.totals.executions / executions)
        self.progress("Fuzzing, percent", min(int(100 * done), 100), 100)
        return done >= 1 or len(self.totals.details) >= _MAX_FINDINGS

    def folder(self, name: str) -> Path:
        try:
            (self.corpus / name).mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"cannot keep a corpus in {self.corpus}: {error.strerror}") from None
        return self.corpus / name

    def keep(self, folder: str, data: bytes, prefix: str = "") -> Path:
        path = self.folder(folder) / f"{prefix}{hashlib.sha1(data).hexdigest()}"  # as libFuzzer names its files
        if not path.exists():
            write_file(path, data)
        return path

    def report(self, target: str, data: bytes, problem: str) -> None:
        if all((found.target, found.problem) != (target, problem) for found in self.totals.details):
            shrunk = self.executor.shrink(target, data, problem)
            path = self.keep("findings", shrunk, f"{target}-")
            detail = self.executor.run(target, shrunk).detail
            self.totals.details.append(Finding(target, problem, str(path), detail))

    def saved_inputs(self, target: str) -> list[bytes]:
        return [read_file(path, _MAX_INPUT_BYTES) for path in sorted(self.folder(target).iterdir()) if path.is_file()]

    def built_in(self, targets: Sequence[str], rng: Random, labels: Sequence[bytes]) -> None:
        """Run inputs until the limit, or until the decoder skips all. A mutant with a new outcome joins the corpus."""
        executor = self.executor
        inputs = {
            t: Inputs(t, rng, self.saved_inputs(t), labels if t == "label" else [], partial(executor.kinds, t))
            for t in targets
        }
        seen = set()
        checked_labels = 0
        while inputs and not self.is_over():
            target = rng.choice(list(inputs))
            if not executor.kinds(target):
                del inputs[target]
                continue
            data, origin = inputs[target].take()
            if not executor.is_worth_running(target, data):
                continue
            outcome = executor.run(target, data)
            self.totals.count(target)
            if origin == Origin.BUNDLE and outcome.summary != foreign.SKIPPED:
                checked_labels += 1
            if outcome.is_finding:
                self.report(target, data, outcome.summary)
            elif origin == Origin.MUTATED and (target, outcome) not in seen:
                inputs[target].corpus.append(data)
                self.keep(target, data)
            seen.add((target, outcome))
        if labels:
            self.totals.bundle = {"labels": len(labels), "checked": checked_labels}

    def guided(self, target: str, seed: int, share: float) -> None:
        seconds, runs = (None if bound is None else int(bound * share) for bound in self.limit)
        too_short = (seconds is not None and seconds < _MIN_ATHERIS_SECONDS) or (
            runs is not None and runs < _MIN_ATHERIS_EXECUTIONS
        )
        if too_short or self.is_over():
            return
        generated = valid_inputs(target, Random(seed), lambda: list(Kind)) if target in GENERATORS else ()
        for data in [*seeds(target), *islice(generated, _GENERATED_ATHERIS_SEEDS)]:
            self.keep(target, data)
        flags = [f"-seed={seed % 0xFFFFFFFF + 1}", f"-max_total_time={seconds or 0}", f"-runs={runs or -1}"]
        flags += ["-use_value_profile=1", "-max_len=4096", "-print_final_stats=1", str(self.folder(target).absolute())]
        with tempfile.TemporaryDirectory() as scratch:
            finding = Path(scratch, "finding")
            command = [
                sys.executable,
                "-m",
                "hoplabel.fuzzing.guided",
                target,
                str(finding),
                f"-artifact_prefix={scratch}/",
            ]
            done = subprocess.run(command + flags, capture_output=True, text=True, errors="replace")
            if done.returncode:
                raise CheckError(
                    f"Atheris failed on {target} (--no-atheris does without): {done.stderr.strip()[-300:]}"
                )
            counts = re.findall(r"^(?:#|stat::number_of_executed_units: )(\d+)", done.stderr, re.MULTILINE)
            executions = max(map(int, counts), default=0)
            self.totals.count(target, executions)
            self.totals.atheris_executions += executions
            if finding.exists():
                self.report(target, finding.read_bytes(), self.executor.run(target, finding.read_bytes()).summary)
