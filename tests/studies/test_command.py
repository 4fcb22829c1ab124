import json

import pytest
from distributed import LocalCluster

from freqclear.cli.study import load_study
from tests.clearing.markets import GRID
from tests.harness.processes import run
from tests.paths import ROOT

STUDY = {
    "system": {
        "grid": GRID,
        "wind_mw": 0,
        "quantiles": [0.5],
        "look_ahead_h": [1],
        "plant": {"gas": {"kind": "generator", "max_mw": 1000, "price": 40}},
    },
    "variants": {"cheap gas": {"changes": {"plant": {"gas": {"price": 30}}}}},
}
SERIES = {
    "demand": {"file": "year.csv", "columns": ["load"]},
    "wind": {"file": "year.csv", "columns": ["wind"], "capacity_factor": 0.3},
}


@pytest.fixture
def study(tmp_path):
    (tmp_path / "study.json").write_text(json.dumps(STUDY))
    (tmp_path / "series.json").write_text(json.dumps(SERIES))
    rows = "".join(f"2030-01-01 {hour}:00Z,500,1\n" for hour in range(24))
    (tmp_path / "year.csv").write_text(f"start,load,wind\n{rows}")

    def run_it(*flags):
        done = run("study", "study.json", "--series", "series.json", "--json", *flags, cwd=tmp_path)
        assert done.returncode == 0, done.stderr
        base, cheap = json.loads(done.stdout)["variants"]
        assert (base["cost"], cheap["savings"]) == pytest.approx((500 * 8760 * 40, 500 * 8760 * 10))
        return [line for line in done.stderr.splitlines() if line.endswith("weeks done")]

    return run_it


@pytest.mark.slow
def test_a_study_reports_and_resumes(study, tmp_path):
    assert study() == ["0 of 2 weeks done", "1 of 2 weeks done", "2 of 2 weeks done"]
    results = tmp_path / "study-results"
    assert (results / "study.report.png").read_bytes().startswith(b"\x89PNG")
    assert "cheap gas,base,relaxed" in (results / "study.report.csv").read_text()
    min(results.glob("weeks/*/*.json")).write_text('{"hours": 2')  # As a kill would leave it.
    assert study() == ["1 of 2 weeks done", "2 of 2 weeks done"]


@pytest.mark.slow
def test_a_study_runs_on_dask(study):
    with LocalCluster(n_workers=1, host="127.0.0.1", dashboard_address=None) as cluster:
        assert study("--dask", cluster.scheduler_address)[-1] == "2 of 2 weeks done"


@pytest.mark.parametrize(
    ("name", "variant", "shapes"),
    [
        ("new-services", "ten services", 10),
        ("new-services", "case 3, 40 GW", 4),
        ("fast-share", "5% at 7 s, 40 GW, part-loading", 3),
        ("delays", "fast 0.2 s", 3),
        ("demand-inertia", "10% of demand, 10% error", 3),
    ],
)
def test_the_examples_have_the_papers_services(name, variant, shapes):
    offers = load_study(ROOT / "examples" / "studies" / f"{name}.json")[1][variant].offers()
    assert (
        len({(x.response.delay_s, x.response.delivery_time_s) for x in offers if x.response})
        == shapes
    )
    assert sum(x.units for x in offers if x.id.startswith("ccgt")) == 100
