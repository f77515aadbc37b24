"""The public names, the package, and the manual's examples."""

import os
import re
import shlex
import subprocess
import sys
import sysconfig
import zipfile

import pytest
from harness.support import HANG_SECONDS, ROOT, free_tcp_port, tool
from test_structure import PACKAGES
from typer.main import get_command

import hoplabel
from hoplabel.cli import app

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]


def test_every_public_name_exists_and_is_documented():
    manual = (ROOT / "docs/manual/python.md").read_text()
    for name in hoplabel.__all__:
        assert getattr(hoplabel, name).__name__ == name
        assert f"`{name}" in manual


@pytest.mark.slow
def test_the_wheel_holds_every_file(tmp_path):
    subprocess.run([sys.executable, "-m", "pip", "wheel", "--quiet", "--no-deps", "-w", tmp_path, ROOT], check=True)
    sources = [path for folder in PACKAGES for path in (ROOT / folder).rglob("*.*") if "__pycache__" not in path.parts]
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        assert {path.relative_to(ROOT).as_posix() for path in sources} <= set(wheel.namelist())


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        titles = re.findall(r"^#+ (.*)", path.read_text(), re.M) if anchor else [""]
        assert anchor in [re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles], anchor


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_manuals_examples_run(page, tmp_path, micropython, background):
    """`sh` and `python` blocks run in order, and a block marked `file=NAME` is saved first.

    One marked `stays` goes on running, and an `output` block is part of what the last one printed.
    `console` blocks install things, need boards or take minutes: their hoplabel commands are only parsed.
    """
    for folder in ("examples", "hoplabel"):
        (tmp_path / folder).symlink_to(ROOT / folder)
    environment = os.environ | {
        "PATH": os.pathsep.join([sysconfig.get_path("scripts"), os.environ["PATH"], "/usr/sbin"])
    }
    text = page.read_text()
    if "\ncc " in text:
        tool("cc")
    if "mosquitto -p" in text:
        tool("mosquitto"), tool("mosquitto_sub")
    for port in ("7000", "1884"):
        text = re.sub(rf"\b{port}\b", str(free_tcp_port()), text)
    for language, name, stays, code in re.findall(r"^```(\w+)(?: file=(\S+))?( stays)?\n(.*?)^```", text, re.M | re.S):
        if name:
            (tmp_path / name).write_text(code)
        elif stays:
            background(["bash", "-c", f"exec {code}"], cwd=tmp_path, env=environment).wait_for("")
        elif language in ("sh", "python"):
            command = ["bash", "-euc", code] if language == "sh" else [sys.executable, "-c", code]
            done = subprocess.run(
                command, cwd=tmp_path, env=environment, capture_output=True, text=True, timeout=HANG_SECONDS
            )
            assert done.returncode == 0, code + done.stderr
        elif language == "output":
            assert re.search(re.escape(code).replace("…", ".*"), done.stdout), done.stdout
        elif language == "console":
            for line in re.findall(r"^\$ hoplabel (.*)", code, re.M):
                name, *words = shlex.split(line, comments=True)
                get_command(app).commands[name].make_context(name, words)


@pytest.mark.slow
@pytest.mark.parametrize(("example", "says"), [("custom_scheme", "worst stretch 1."), ("nearest_gateway", "nearest: ")])
def test_the_example_programs_run(example, says):
    assert says in subprocess.check_output([sys.executable, ROOT / f"examples/{example}.py"], text=True)


@pytest.mark.slow
def test_the_worked_experiment_draws_its_figure(tmp_path):
    table = subprocess.check_output([sys.executable, ROOT / "examples/experiment.py"], text=True, cwd=tmp_path)
    assert (tmp_path / "experiment.png").read_bytes().startswith(b"\x89PNG")
    delivered = {tuple(row.split()[:2]): float(row.split()[2]) for row in table.splitlines()[1:]}
    assert delivered.keys() == {(name, dead) for name in ("hoplabel", "rpl", "greedy") for dead in ("0", "10", "20")}
    assert delivered["hoplabel", "0"] == 100 > delivered["greedy", "0"]
