"""A report is the same, however many processes draw it."""

import os
import warnings
from functools import partial

import pytest

from aoi_testbed import InputError, run
from aoi_testbed.report.arrangement import ReportOptions
from aoi_testbed.report.content import Section
from aoi_testbed.report.drawing import draw_all
from aoi_testbed.report.page import write_report
from aoi_testbed.results.statistics import Dataset
from tests.support.sweeps import small


@pytest.mark.slow
def test_two_workers_write_the_bytes_of_one(tmp_path):
    runs = [run(small(seed=seed), out=tmp_path / str(seed), workers=1) for seed in range(3)]
    written = []
    for workers in (1, 2):
        datasets, out = [Dataset.read(each.directory) for each in runs], tmp_path / f"by{workers}"
        assert write_report(datasets, out, ReportOptions(), pytest.fail, workers=workers) > 3
        written.append({path.name: path.read_bytes() for path in out.iterdir()})
    assert written[0] == written[1]


def named_for_its_process(number):
    warnings.warn(f"of {number}", stacklevel=1)
    return Section(str(os.getpid()), str(number), [])


def test_sections_keep_their_order_and_their_warnings():
    drawn = draw_all([partial(named_for_its_process, k) for k in range(5)], 8)
    assert [(section.stem, warned) for section, warned in drawn] == [
        (str(k), [f"of {k}"]) for k in range(5)
    ]
    assert len({section.title for section, _ in drawn}) == 2


def test_the_work_of_a_process_that_dies_is_done_here():
    def fatal_elsewhere(here):
        return Section("drawn", "", []) if os.getpid() == here else os._exit(1)

    drawn = draw_all([partial(fatal_elsewhere, os.getpid())] * 4, 2)
    assert [section.title for section, _ in drawn] == ["drawn"] * 4


def test_an_error_reaches_the_user_from_any_process():
    def refuse():
        raise InputError("No such point.")

    with pytest.raises(InputError, match="No such point"):
        draw_all([type(None), refuse, type(None), type(None)], 2)
