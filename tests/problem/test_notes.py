"""Notes are data: they reach the message, the warnings, the stores and the exit code."""

import pickle
import re
from pathlib import Path

import numpy as np
import pytest

import largeframes as lf

ROOT = Path(__file__).parents[2]
FRAME, UNRELATED = np.split(np.random.default_rng(0).standard_normal((400, 6)), [3], axis=1)
NOISY = FRAME @ [1, 2, 3] + UNRELATED.T


def codes(result):
    return [note.code for note in result.notes]


@pytest.mark.parametrize("method", ["direct", "cg"])
def test_a_note_is_rendered_once_and_is_no_warning(method, recwarn):
    result = lf.reconstruct(FRAME, NOISY[0], method=method)
    (note,) = result.notes
    assert (note.code, note.is_doubt, len(recwarn)) == ("large-misfit", False, 0)
    assert result.message.split(" Note: ")[1:] == [note.text]
    assert pickle.loads(pickle.dumps(result)).notes == result.notes
    assert lf.reconstruct(FRAME, FRAME @ [1, 2, 3], method=method).notes == ()


def test_a_doubt_warns_the_caller():
    with pytest.warns(lf.ModelWarning, match="come from this frame") as caught:
        result = lf.reconstruct(FRAME, UNRELATED[:, 0], prior="auto")
    assert [each.filename for each in caught] == [__file__]
    assert result.converged
    assert "unexplained-data" in codes(result)
    assert result.message.split(" Note: ")[1:] == [note.text for note in result.notes]


def test_a_store_keeps_its_notes(tmp_path):
    results = []
    for _ in range(2):
        with pytest.warns(lf.ModelWarning):
            results.append(lf.reconstruct(FRAME, UNRELATED, prior="auto", out=tmp_path / "auto"))
        assert codes(lf.reconstruct(FRAME, NOISY.T, out=tmp_path / "plain")) == ["large-misfit"]
    assert "unexplained-data" in codes(results[0])
    assert (results[0].notes, results[0].message) == (results[1].notes, results[1].message)
    assert results[0].message.count("Note:") == len(results[0].notes)


def test_a_doubt_makes_the_command_exit_with_1(run):
    np.save("frame.npy", FRAME)
    np.save("c.npy", NOISY[0])
    line = "reconstruct c.npy --frame frame.npy -o x.npy --force --json"
    assert run(line)["result_notes"][0]["code"] == "large-misfit"
    np.save("c.npy", UNRELATED[:, 0])
    report = run(line, expect=1)
    assert report["converged"]
    assert report["message"].count("Note:") == len(report["result_notes"])
    assert np.load("x.npy").shape == (3,)


def test_restore_has_notes_too():
    series = np.sin(np.arange(200) / 9)
    series[[20, 90, 150]], series[50] = -9999, np.nan
    result = lf.restore(series)
    assert codes(result) == ["suspect-values"]
    assert result.message.endswith(f" Note: {result.notes[0].text}")


def test_the_manual_lists_every_code():
    source = "".join(file.read_text("utf-8") for file in (ROOT / "largeframes").rglob("*.py"))
    found = re.findall(r'Note\(\s*"([a-z-]+)"', source)
    manual = (ROOT / "docs" / "trust.md").read_text("utf-8")
    assert len(found) > 8
    assert [code for code in found if f"`{code}`" not in manual] == []
