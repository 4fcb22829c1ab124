"""Time zones come from the tzdata package, whatever the machine has."""

import copy
import pickle
import re
import zoneinfo
from datetime import datetime, timedelta
from importlib.resources import files

import pytest

from clearing import Market
from clearing.documents.periods import load_time_zone
from freqclear.files.options import ReadOptions
from tests.clearing.markets import market
from tests.paths import ROOT

DAY = {"date": "2031-03-30", "time_zone": "Europe/London", "losses_mw": {}}


@pytest.fixture
def machine_where_london_is_tokyo(tmp_path):
    tokyo = files("tzdata").joinpath("zoneinfo/Asia/Tokyo").read_bytes()
    for name in ("Europe/London", "localtime", "right/UTC", "posix/UTC", "posixrules", "Mine"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_bytes(tokyo)
    zoneinfo.reset_tzpath([str(tmp_path)])
    zoneinfo.ZoneInfo.clear_cache()
    load_time_zone.cache_clear()
    yield
    zoneinfo.reset_tzpath()
    zoneinfo.ZoneInfo.clear_cache()


def test_the_machines_files_change_no_day_and_stay_in_force_for_the_caller(
    machine_where_london_is_tokyo,
):
    periods = Market.model_validate(market(periods=DAY)).periods
    assert (len(periods), periods[0].start.isoformat()) == (46, "2031-03-30T00:00:00+00:00")
    callers = datetime(2031, 3, 30, tzinfo=zoneinfo.ZoneInfo("Europe/London"))
    assert callers.utcoffset() == timedelta(hours=9)


@pytest.mark.parametrize(
    "name", ["localtime", "Factory", "right/UTC", "posix/UTC", "posixrules", "Mine", "Europe"]
)
def test_a_name_that_only_a_machine_has_is_refused(machine_where_london_is_tokyo, name):
    for document in (market(periods=DAY | {"time_zone": name}), market() | {"time_zone": name}):
        with pytest.raises(ValueError, match="is not a time zone"):
            Market.model_validate(document)
    with pytest.raises(ValueError, match="is not a time zone"):
        ReadOptions(time_zone=name)


def test_a_time_in_such_a_zone_can_be_pickled_and_copied():
    noon = datetime(2031, 7, 1, 12, tzinfo=load_time_zone("Europe/London"))
    for same in (pickle.loads(pickle.dumps(noon)), copy.deepcopy(noon)):
        assert same.isoformat() == "2031-07-01T12:00:00+01:00"


def test_no_module_looks_up_a_zone_on_the_machine():
    sources = [*ROOT.glob("app/**/*.py"), *ROOT.glob("clearing/**/*.py")]
    assert [path for path in sources if re.search(r"[^`]\bZoneInfo\(", path.read_text())] == []
