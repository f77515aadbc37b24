import gc
import json
import sys
from contextlib import closing

import pytest
from harness.chip_bench import Bench
from harness.support import HANG_SECONDS, Background
from hypothesis import HealthCheck, settings

import hoplabel
from codec.options import SCHEMES
from emulator.engines.worker import install_micropython
from hoplabel.cli import main

settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=25, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--slow", action="store_true", help="also run the tests that are marked slow")


def pytest_collection_modifyitems(config, items):
    if not config.getoption("--slow"):
        config.hook.pytest_deselected(items=[item for item in items if item.get_closest_marker("slow")])
        items[:] = [item for item in items if not item.get_closest_marker("slow")]


@pytest.fixture(autouse=True)
def _patient_time_limits(monkeypatch):
    """Keep a busy machine from tripping hoplabel's own limits. A test of such a limit sets it itself."""
    monkeypatch.setattr("emulator.engines.worker.TIMEOUT_SECONDS", HANG_SECONDS)
    monkeypatch.setattr("emulator.engines.worker._LOADING_SECONDS", HANG_SECONDS)
    monkeypatch.setattr("hoplabel.fuzzing.targets.foreign._ANSWER_SECONDS", HANG_SECONDS)
    monkeypatch.setattr("hoplabel.fuzzing.targets.foreign._START_SECONDS", HANG_SECONDS)
    monkeypatch.setattr("host_preprocess.provisioning.remote._TIMEOUT_SECONDS", HANG_SECONDS)


@pytest.fixture(autouse=True, scope="module")
def _quick_collections():
    """Spare the collector what earlier modules have imported and cached. Some emulations collect hundreds of times."""
    gc.collect()
    gc.freeze()
    yield
    gc.unfreeze()


@pytest.fixture(scope="session")
def micropython():
    return install_micropython()


@pytest.fixture
def bench(micropython):
    with closing(Bench(micropython)) as bench:
        yield bench


@pytest.fixture(scope="session")
def field():
    """200 nodes in one island, about 7 ranges across."""
    bundle = hoplabel.build(hoplabel.generate("uniform", 200, seed=1), 1)
    assert hoplabel.inspect(bundle)["islands"] == 1
    return bundle


@pytest.fixture(scope="session")
def every_scheme():
    return {scheme: hoplabel.build(hoplabel.generate("uniform", 60), 1, scheme=scheme) for scheme in SCHEMES}


@pytest.fixture
def background(tmp_path):
    """Start a program, which is killed when the test ends. `hoplabel` is this checkout's."""
    started = []

    def start(command, **options):
        command = [sys.executable, "-m", *command] if command[0] == "hoplabel" else command
        started.append(Background(command, tmp_path / f"program-{len(started)}", **{"cwd": tmp_path} | options))
        return started[-1]

    yield start
    for program in started:
        program.process.kill()
        program.process.wait()


class Finished:
    def __init__(self, status, out, err):
        self.status, self.out, self.err = status, out, err

    @property
    def json(self):
        return json.loads(self.out)

    def refused(self, cause, status=2):
        assert (self.status, self.out) == (status, ""), self.err
        assert self.err.count("error: ") == 1
        return cause in self.err


@pytest.fixture
def cli(capfd, monkeypatch, tmp_path):
    """Run the command line in this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def run(*words):
        capfd.readouterr()
        monkeypatch.setattr(sys, "argv", ["hoplabel", *map(str, words)])
        with pytest.raises(SystemExit) as stop:
            main()
        return Finished(stop.value.code or 0, *capfd.readouterr())

    return run


@pytest.fixture
def read(tmp_path):
    def reader(content, encoding="utf-8", **hints):
        (tmp_path / "site").write_bytes(content.encode(encoding) if isinstance(content, str) else content)
        return hoplabel.read_site(tmp_path / "site", **hints)

    return reader
