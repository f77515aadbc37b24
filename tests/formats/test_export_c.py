"""`export` of a label as C source."""

import subprocess
from dataclasses import replace
from pathlib import Path

import pytest
from harness.support import ROOT, tool

import hoplabel
from codec.options import SCHEMES

C_ROUTER = ROOT / "examples/c_router"
PROGRAM = """
#include <stdio.h>
#include "hoplabel.h"
#include "label.h"
int main(void) {
    hoplabel_router router;
    printf("%d %s", hoplabel_open(&router, hoplabel_label, sizeof hoplabel_label), HOPLABEL_SCHEME);
}
"""


def read_in_c():
    """Return whether the C router opens label.h, and the scheme that the file names."""
    Path("main.c").write_text(PROGRAM)
    flags = ["-std=c99", "-Wall", "-Wextra", "-Werror", f"-I{C_ROUTER}"]
    subprocess.run([tool("cc"), *flags, "-o", "program", "main.c", C_ROUTER / "hoplabel.c"], check=True)
    opens, _, scheme = subprocess.check_output("./program").decode().partition(" ")
    return opens == "1", scheme


@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_label_names_its_scheme_and_warns_just_when_the_c_router_refuses_it(cli, every_scheme, scheme):
    every_scheme[scheme].save("net.hop")
    done = cli("export", "net.hop", "--node", 7, "-o", "label.h")
    assert (done.status, *read_in_c()) == (0, scheme == "zones", scheme)
    if scheme == "zones":
        assert done.err == ""
    else:
        assert done.err.startswith(f"warning: this label is of the scheme {scheme},")
        assert "--scheme zones" in done.err


def test_a_label_that_lists_its_neighbours_gets_no_warning(cli):
    hoplabel.build([(0, 0), (1, 0), (2, 0)], 1, scheme="zones", leaves=["2"]).save("net.hop")
    assert cli("export", "net.hop", "--node", 1, "-o", "label.h").err == ""
    assert read_in_c() == (True, "zones")


def test_the_name_of_a_scheme_stays_text(cli, every_scheme):
    bundle, name = every_scheme["portal"], 'é"7\n#error ??/ */ \\'
    with pytest.warns(UserWarning, match="takes only zones"):
        hoplabel.export(replace(bundle, settings=replace(bundle.settings, scheme=name)), "label.h", node="7")
    assert read_in_c() == (False, name)
