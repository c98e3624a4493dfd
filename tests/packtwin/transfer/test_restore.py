import json
import re
import shutil
import zipfile
from dataclasses import replace
from pathlib import Path

import pytest

from estimator.node.storage.backup import Backup, Copy, write_backup
from tests.brokers import wait_until
from tests.estimator.node.drives import ANSWERS, EVENTS, STEADY, describe, drive
from tests.packtwin.transfer.house import HEALTH, INFO, KEY, counted, history, live, past, tell, write, write_config
from twin.logs.writing import write_log

FORMAT_1 = Path(__file__).parent / "format_1"
SAME = ("soc", "soc_low", "capacity_ah", "capacity_low_ah", "samples", "net_charge_ah", "learning")


def same(answer):
    return pytest.approx({name: answer[name] for name in SAME}, abs=1e-9)


def figures(answer):
    return {name: answer[name] for name in SAME}


def last_answer(broker, collect):
    return collect(broker, ANSWERS).wait_for(1)[0].json


@pytest.mark.usefixtures("no_dashboard")
def test_a_restore_wins_over_a_running_node_and_its_broker_and_keeps_what_it_displaces(
    broker, node_thread, collect, cli, tmp_path
):
    describe(broker, "house", **INFO)
    there, answers = ("--broker", broker.url), collect(broker, ANSWERS)
    with node_thread(broker, **STEADY):
        tell(broker, answers, slice(100))
        cli("backup", "then.backup", *there)
        undisturbed = tell(broker, answers, slice(100, 120))
        newer = tell(broker, answers, slice(120, 400))
        assert "is restored" in cli("restore", "then.backup", *there).output
    with node_thread(broker, **STEADY):
        after = tell(broker, collect(broker, ANSWERS), slice(100, 120))
        assert figures(after) == same(undisturbed)
        assert after["charged_wh"] >= newer["charged_wh"] > undisturbed["charged_wh"]
        [displaced] = tmp_path.glob("before-restore-*.backup")
        cli("restore", displaced, *there)
        assert figures(last_answer(broker, collect)) == same(newer)


@pytest.mark.parametrize("is_running", [False, True])
def test_a_copied_folder_that_is_put_back_is_told_of_and_can_be_made_to_win(
    is_running, mosquitto, node_thread, collect, cli, tmp_path, monkeypatch
):
    state, answers = tmp_path / "state", collect(mosquitto, ANSWERS)
    settings = {"state_dir": state, "groups": ("default",), **STEADY}
    write_config(tmp_path, mosquitto)
    (tmp_path / "packtwin.toml").write_text((tmp_path / "packtwin.toml").read_text().replace("[dashboard]", ""))
    describe(mosquitto, "house", **INFO)
    with node_thread(mosquitto, **settings):
        tell(mosquitto, answers, slice(100))
    shutil.copytree(state, "copy")
    with node_thread(mosquitto, **settings) as notes:
        undisturbed = tell(mosquitto, answers, slice(100, 120))
        newer = tell(mosquitto, answers, slice(120, 400))
    assert not any("newer state" in note for note in notes)
    shutil.rmtree(state)
    shutil.copytree("copy", state)

    if is_running:
        with node_thread(mosquitto, **settings) as notes:
            [advice] = re.findall(r"newer state of default/house.*`packtwin restore (.*)`", "\n".join(notes))
            cli("restore", advice)
    else:
        cli("restore", "copy")
    with node_thread(mosquitto, **settings) as notes:
        after = tell(mosquitto, collect(mosquitto, ANSWERS), slice(100, 120))
        assert figures(after) == same(undisturbed)
        assert after["charged_wh"] >= newer["charged_wh"]
        assert not any("newer state" in note for note in notes)
        cli("restore", *state.glob("before-restore-*"), "--broker", mosquitto.url)
        assert figures(last_answer(mosquitto, collect)) == same(newer)


def test_replays_over_a_live_battery_are_warned_of_and_undone_after_a_restart(mosquitto, node_thread, collect, cli):
    there, events = ("--broker", mosquitto.url, "--id", "house"), collect(mosquitto, EVENTS)
    describe(mosquitto, "house", **INFO)
    describe(mosquitto, "twin", **INFO)
    write_log("other.csv", replace(drive(300), voltage_v=4 * drive(300).voltage_v))
    other = ("other.csv", "--speed", "inf", "--batch", 100, "--model", "nmc", "--series", 4, "--capacity-ah", 3)
    with node_thread(mosquitto, **STEADY):
        assert "nothing to undo" in cli("restore", "--undo", *there, status=1).output
        before = tell(mosquitto, collect(mosquitto, ANSWERS), slice(300))
        for count in range(1, 5):
            assert "restore --undo --id house" in cli("replay", *other, *there, "--initial-soc", count / 5).output
            wait_until(lambda n=count: sum(event.json["kind"] == "replayed_over" for event in events.messages) == n)
        assert "Warning" not in cli("replay", *other, "--broker", mosquitto.url, "--id", "new").output
    with node_thread(mosquitto, **STEADY):
        assert "is as before the replay" in cli("restore", "--undo", *there).output
        answers = collect(mosquitto, "packtwin/v1/default/house/soc")
        assert figures(answers.wait_for(1)[0].json) == same(before)
        assert collect(mosquitto, "packtwin/v1/default/house/info").wait_for(1)[0].json == INFO
        assert tell(mosquitto, answers, slice(300, 320))["samples"] == 320


def test_a_backup_carries_the_state_and_the_history_to_another_computer(
    mosquitto, node_thread, dashboard, collect, cli, tmp_path
):
    write_config(tmp_path)
    cli("import", write(tmp_path / "past.csv", past(10)), "--id", "house")
    cli("backup", "first.backup")
    assert "exists already" in cli("backup", "first.backup", status=1).output
    with node_thread(mosquitto, **STEADY), dashboard(mosquitto, tmp_path / "second"):
        for _ in range(2):
            cli("restore", "first.backup", "--broker", mosquitto.url)
        cli("backup", "second.backup", "--broker", mosquitto.url)
        answer = tell(mosquitto, collect(mosquitto, ANSWERS), slice(20))
    assert answer["soh_low"] < HEALTH < answer["soh_high"] < answer["soh_low"] + 0.1
    first = history(tmp_path / "state")
    shutil.rmtree(tmp_path / "state")
    cli("restore", "second.backup")
    assert counted(tmp_path / "state") == len(past(10))
    for slot_s, rows in history(tmp_path / "state").items():
        assert rows["mean"][-700:] == pytest.approx(first[slot_s]["mean"][-700:], rel=1e-4, abs=1e-4, nan_ok=True)


def test_a_backup_of_format_1_is_restored_whole(mosquitto, node_thread, collect, cli, tmp_path):
    expected = json.loads((FORMAT_1 / "expected.json").read_text())
    write_config(tmp_path)
    cli("restore", FORMAT_1 / "house.backup")
    assert counted(tmp_path / "state") == expected["estimates"]
    with node_thread(mosquitto, state_dir=tmp_path / "state", **STEADY):
        answer = tell(mosquitto, collect(mosquitto, ANSWERS), slice(1), live())
    assert answer["samples"] == expected["samples"] + 1
    assert answer["capacity_ah"] == pytest.approx(expected["capacity_ah"], rel=0.01)


def test_an_undo_topic_of_format_1_is_brought_back(mosquitto, node_thread, collect, cli):
    mosquitto.publish("packtwin/v1/default/house/undo", (FORMAT_1 / "undo.msgpack").read_bytes(), retain=True)
    with node_thread(mosquitto, **STEADY):
        cli("restore", "--undo", "--id", "house", "--broker", mosquitto.url)
        expected = json.loads((FORMAT_1 / "expected.json").read_text())
        assert last_answer(mosquitto, collect)["capacity_ah"] == pytest.approx(expected["capacity_ah"])


def _zipped(path, name, content):
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr(name, content)


def _changed(path, key=KEY, history=(), **state):
    with Backup(FORMAT_1 / "house.backup") as backup:
        write_backup(path, [Copy(key, next(backup.copies()).state | state, history)])


def _bad_folder(path, _):
    path.mkdir()
    (path / "state.sqlite").write_bytes(b"no database" * 100)


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda path, good: path.write_bytes(b""), "it is empty"),
        (lambda path, good: path.write_text("time_s,current_a\n"), "not a backup"),
        (lambda path, good: path.write_bytes(good[:-100]), "damaged or cut short"),
        (lambda path, good: path.write_bytes(good[:3000] + bytes(8) + good[3008:]), "damaged or cut short"),
        (lambda path, good: _zipped(path, "sheet.xml", ""), "a zip file, but not a backup"),
        (lambda path, good: _zipped(path, "packtwin-backup.json", '{"format": 2}'), "its format is 2"),
        (lambda path, good: _zipped(path, "packtwin-backup.json", "[]"), "list of batteries cannot be read"),
        (lambda path, good: _changed(path, ("default", "barn")), "has default/barn, and packtwin.toml has not"),
        (lambda path, good: _changed(path, checkpoint=b"other"), "the saved state cannot be used: it is damaged"),
        (lambda path, good: _changed(path, history=[b"other"]), "its history is damaged"),
        (lambda path, good: path.mkdir(), "not a state folder"),
        (_bad_folder, "bad/state.sqlite: damaged"),
    ],
)
def test_a_damaged_or_foreign_backup_is_refused_with_the_cause(spoil, cause, cli, tmp_path):
    write_config(tmp_path)
    spoil(tmp_path / "bad", (FORMAT_1 / "house.backup").read_bytes())
    assert cause in cli("restore", "bad", status=1).output
    assert "no estimate" in cli("backup", status=1).output


def test_a_backup_of_another_number_of_cells_is_refused(cli, tmp_path):
    write_config(tmp_path)
    Path("packtwin.toml").write_text(Path("packtwin.toml").read_text().replace("series = 1", "series = 16"))
    assert "another size" in cli("restore", FORMAT_1 / "house.backup", status=1).output
    assert counted(tmp_path / "state") == 0
