"""The package as a user's program and a user's folder meet it. .ci/check-wheel tries the wheel."""

import re
import subprocess
import sys

import pytest

import clearing
import freqclear
from tests.paths import ROOT


def test_freqclear_gives_the_library():
    assert set(clearing.__all__) <= set(freqclear.__all__) <= set(dir(freqclear))
    for name in clearing.__all__:
        assert getattr(freqclear, name) is getattr(clearing, name)
    assert not hasattr(freqclear, "checked")


def test_importing_it_loads_no_service_and_no_solver():
    code = "import sys; from freqclear import *; print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
    assert "clearing" in loaded
    assert not loaded & {"fastapi", "sqlalchemy", "cvxpy", "highspy", "pyscipopt"}
    assert not loaded & {"pandas", "matplotlib", "openpyxl"}


@pytest.mark.parametrize(
    "script", sorted(ROOT.glob("migrations/versions/*.py")), ids=lambda p: p.stem
)
def test_a_migration_imports_nothing_that_a_later_release_may_change(script):
    imported = re.findall(r"^\s*(?:from|import) (\w*)", script.read_text(), re.MULTILINE)
    assert set(imported) <= {"alembic", "sqlalchemy", *sys.stdlib_module_names}
