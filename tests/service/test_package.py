"""The package as a user's program and a user's folder meet it. .ci/check-wheel tries the wheel."""

import ast
import inspect
import re
import subprocess
import sys
from importlib import import_module

import pytest

import freqclear
from tests.paths import ROOT


@pytest.mark.parametrize("name", ["clearing", "clearing.simulation", "freqclear.client"])
def test_freqclear_gives_every_public_name(name):
    module = import_module(name)
    assert set(module.__all__) <= set(freqclear.__all__) <= set(dir(freqclear))
    for name in module.__all__:
        assert getattr(freqclear, name) is getattr(module, name)
    assert not hasattr(freqclear, "validate_market")


def test_a_type_checker_sees_the_same_names():
    checked = ast.parse(inspect.getsource(freqclear)).body[-1].body
    seen = {}
    exec(ast.unparse(checked), seen)
    assert seen.keys() - {"__builtins__"} == set(freqclear.__all__)


def test_importing_it_loads_no_service_and_no_solver():
    code = "import sys; from freqclear import clear, Client, read_offers; print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
    assert "clearing" in loaded
    assert not loaded & {"fastapi", "sqlalchemy", "cvxpy", "highspy", "pyscipopt"}
    assert not loaded & {"pandas", "matplotlib", "openpyxl", "numba"}


@pytest.mark.parametrize(
    "script", sorted(ROOT.glob("migrations/versions/*.py")), ids=lambda p: p.stem
)
def test_a_migration_imports_nothing_that_a_later_release_may_change(script):
    imported = re.findall(r"^\s*(?:from|import) (\w*)", script.read_text(), re.MULTILINE)
    assert set(imported) <= {"alembic", "sqlalchemy", *sys.stdlib_module_names}
