import math

import numpy as np

from packtwin.dashboard.history.archive import Archive
from packtwin.dashboard.history.curves import detail
from packtwin.dashboard.history.pieces import Piece
from packtwin.dashboard.history.summaries import QUANTITIES, merge, summarise
from packtwin.dashboard.history.tables import KEPT
from packtwin.dashboard.history.track import PastEvent
from packtwin.fleet.view import FleetView, Report
from tests.seeds import every_seed

KEY, NOW_S = ("default", "house"), 1_709_251_200.0


def piece_of(times_s):
    table = np.zeros((len(times_s), 4 + len(QUANTITIES)))
    table[:, 0], table[:, 1] = times_s, 60.0
    events = [PastEvent(times_s[0], "weak_cell", "Cell 7.", 1, times_s[0])]
    return Piece.from_packed(Piece({60: merge(60, summarise(table))}, events).pack())


@every_seed
def test_overlapping_pieces_count_each_minute_once_although_old_minutes_are_thinned(seed, tmp_path, monkeypatch):
    monkeypatch.setitem(KEPT, 60, 100)
    random, sent = np.random.default_rng(seed), set()
    with Archive(tmp_path, print) as archive:
        for first, count in random.integers(1, 100, (12, 2)):
            times_s = NOW_S + 60.0 * np.arange(15 * first, 15 * (first + count))
            assert sum(archive.fill(KEY, part) for part in piece_of(times_s).parts()) == len({*times_s} - sent)
            sent |= {*times_s}
        assert archive.piece(KEY, -math.inf, math.inf).estimates == len(sent)
        assert archive.summaries(KEY, 21_600, -math.inf, math.inf)["estimates"].sum() == len(sent)


def test_the_page_shows_an_imported_past_with_its_events_and_no_line_across_the_time_between(tmp_path):
    fleet = FleetView(curves=True)
    with Archive(tmp_path, print, lambda: NOW_S) as archive:
        for sample in range(3):
            report = Report(*KEY, "soc", {"time_s": NOW_S + sample, "soc": 0.5, "samples": sample}, False)
            fleet.take(report)
            archive.take(report)
        archive.fill(KEY, piece_of(NOW_S - 20 * 86_400 + 60.0 * np.arange(3000)))
        shown = detail(fleet, archive, KEY, 31 * 86_400)
    assert shown["curves"]["time_s"][0] < NOW_S - 19 * 86_400
    assert list(np.flatnonzero(np.isnan(shown["curves"]["soc"]))) == [len(shown["curves"]["soc"]) - 2]
    assert [event["kind"] for event in shown["events"]] == ["weak_cell"]


def test_a_replay_without_dates_writes_nothing_into_the_future(tmp_path):
    with Archive(tmp_path, print, lambda: NOW_S) as archive:
        for sample, time_s in enumerate([NOW_S - 1, NOW_S, *range(0, 86_400, 600)]):
            archive.take(Report(*KEY, "soc", {"time_s": time_s, "soc": 0.5, "samples": sample}, False))
        assert archive.piece(KEY, -math.inf, math.inf).last_s <= NOW_S + 60
