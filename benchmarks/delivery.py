"""A day of frequency and one meter at 20 Hz, uploaded to a real service on SQLite and scored."""

import re
import sqlite3
import tempfile
from contextlib import closing
from functools import partial
from pathlib import Path
from time import perf_counter

import numpy as np
from scipy.signal import lfilter

import freqclear
from benchmarks.measuring import FREQCLEAR, Target, print_header, print_row
from benchmarks.service import KEY, Server, serving
from clearing.model.arrays import Floats

DATE, STEP_MS, ROWS = "2027-01-10", 50, 24 * 3600 * 20
TARGET_S, TARGET_MB = 15, 1000
AWARD_MW = 50
CURVE_HZ, CURVE_SHARE = [0.015, 0.2, 0.5], [0, 0.05, 1]
TERMS = {
    "grid": {"nominal_frequency_hz": 50, "max_rocof_hz_per_s": 1, "max_deviation_hz": 0.8},
    "periods": {"date": DATE, "time_zone": "UTC", "losses_mw": {}},
    "products": {
        "containment": {
            "direction": "both",
            "delay_s": 0.5,
            "delivery_time_s": 0.5,
            "sustain_s": 900,
            "deadband_hz": CURVE_HZ[0],
            "curve": [
                {"deviation_hz": hz, "share": share}
                for hz, share in zip(CURVE_HZ[1:], CURVE_SHARE[1:], strict=True)
            ],
        }
    },
    "requirements": [{"id": "total", "products": ["containment"], "min_mw": AWARD_MW}],
    "rules": {"performance": {}},
}
OFFER = {"id": "site", "kind": "response", "product": "containment", "max_mw": AWARD_MW, "price": 4}
# The provider answers the first of these faults, and misses the second.
FAULTS_H, MISSED_PERIOD = (6.2, 18.2), "p37"


def measure() -> list[Target]:
    files = _make_files()
    with tempfile.TemporaryDirectory() as folder:
        database = Path(folder, "db")
        with serving(FREQCLEAR, "serve", database_url=f"sqlite:///{database}") as server:
            seconds, stored_bytes = _upload_and_score(server, database, files)
            peak_mb = _peak_mb(server)
    print_header("a day at 20 Hz", "file", "upload", "on disk", "a year on disk")
    for name, data in files.items():
        stored = f"{stored_bytes[name] / 1e6:.1f} MB", f"{365 * stored_bytes[name] / 1e9:.2f} GB"
        print_row([name, f"{len(data) / 1e6:.0f} MB", f"{seconds[name]:.1f} s", *stored])
    total_s, case = sum(seconds.values()), "a day at 20 Hz, uploaded and scored"
    return [
        Target(case, f"under {TARGET_S} s", f"{total_s:.1f} s", total_s < TARGET_S),
        Target(case, "under 1 GB", f"{peak_mb:.0f} MB", peak_mb < TARGET_MB),
    ]


def _upload_and_score(
    server: Server, database: Path, files: dict[str, bytes]
) -> tuple[dict[str, float], dict[str, int]]:
    """Return the seconds of each request, and by how many bytes each upload grew the database."""
    seconds, stored_bytes = {}, {}
    with freqclear.Client(f"http://127.0.0.1:{server.port}", KEY) as operator:
        operator.register_provider("co")
        auction = operator.create_auction(TERMS)
        operator.submit_offers(auction, [OFFER | {"provider": "co"}])
        operator.clear(auction)
        uploads = {
            "frequency": partial(operator.upload_frequency, auction),
            "one meter": partial(operator.upload_metering, auction, provider="co"),
        }
        for name, upload in uploads.items():
            before, started = _database_bytes(database), perf_counter()
            upload(files[name])
            seconds[name] = perf_counter() - started
            stored_bytes[name] = _database_bytes(database) - before
        started = perf_counter()
        factors = {row["period"]: row["factor"] for row in operator.assessments(auction)}
        seconds["scores"] = perf_counter() - started
    assert factors == {f"p{n}": 1 for n in range(1, 49)} | {MISSED_PERIOD: 0}, factors
    return seconds, stored_bytes


def _make_files() -> dict[str, bytes]:
    """Frequency wanders by 0.06 Hz, with 1 mHz of noise. The meter has 50 kW of noise."""
    rng, time_s = np.random.default_rng(1), np.arange(ROWS) * STEP_MS / 1000
    wander = lfilter([1], [1, -0.9995], rng.normal(size=ROWS))
    fall_hz = 0.06 * wander / wander.std()
    for start_h in FAULTS_H:
        fall_hz += np.interp(time_s - 3600 * start_h, [0, 5, 30, 200], [0, 0.6, 0.5, 0])
    seen_hz = np.interp(time_s - 0.3, time_s, fall_hz)
    response_mw = AWARD_MW * np.sign(seen_hz) * np.interp(abs(seen_hz), CURVE_HZ, CURVE_SHARE)
    response_mw[abs(time_s - 3600 * FAULTS_H[1]) < 300] = 0
    baseline_mw = np.repeat(rng.uniform(-20, 20, 48), ROWS // 48)
    power_mw = baseline_mw + response_mw + rng.normal(0, 0.05, ROWS)
    return {
        "frequency": _as_csv(frequency_hz=50 - fall_hz + rng.normal(0, 0.001, ROWS)),
        "one meter": _as_csv(power_mw=power_mw, baseline_mw=baseline_mw),
    }


def _as_csv(**columns: Floats) -> bytes:
    times = np.datetime64(DATE, "ms") + np.arange(ROWS) * np.timedelta64(STEP_MS, "ms")
    line = "{}Z" + ",{:.4f}" * len(columns) + "\n"
    cells = np.datetime_as_string(times).tolist(), *(each.tolist() for each in columns.values())
    return "".join([",".join(["time", *columns]) + "\n", *map(line.format, *cells)]).encode()


def _database_bytes(database: Path) -> int:
    with closing(sqlite3.connect(database)) as connection:
        query = "select page_count * page_size from pragma_page_count(), pragma_page_size()"
        return int(connection.execute(query).fetchone()[0])


def _peak_mb(server: Server) -> float:
    """The most memory that the server's process has held."""
    status = Path(f"/proc/{server.process.pid}/status").read_text()
    return int(re.findall(r"VmHWM:\s*(\d+)", status)[0]) / 1024
