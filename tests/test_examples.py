"""The examples and the documentation's code run, and show what they claim."""

import re
import subprocess
import sys
from pathlib import Path

import PIL.Image
import pytest
import skimage
from helpers import run_python

import largeframes as lf

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]


def run_example(name, folder, *arguments):
    command = [sys.executable, ROOT / "examples" / f"{name}.py", *arguments]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    assert "ConvergenceWarning" not in done.stderr
    with PIL.Image.open(folder / "output" / f"{name}.png") as picture:
        assert picture.width > 500
    return done.stdout


def test_the_main_example_recovers_a_photograph_of_the_users(tmp_path):
    PIL.Image.fromarray(skimage.data.camera()).save(tmp_path / "mine.png")
    rows = [
        line.split() for line in run_example("recover_photo", tmp_path, "mine.png").splitlines()
    ]
    errors = {row[0]: float(row[-1]) for row in rows[2:6]}
    assert errors.pop("plain") > 0.3
    assert list(errors) == ["classical", "greedy", "cg"]
    assert max(errors.values()) < 1e-4


def scores(name, folder, *arguments):
    return [float(each) for each in re.findall(r"(\S+) dB", run_example(name, folder, *arguments))]


def test_handling_the_damage_beats_ignoring_it(tmp_path):
    ignored, dropped, ours = scores("ecg", tmp_path)
    assert ours > max(ignored + 10, dropped - 0.2)


def test_slices_are_reconstructed_on_a_cluster(tmp_path):
    assert scores("slices_on_a_cluster", tmp_path, "--side", "60", "--slices", "10")[0] > 7


@pytest.mark.parametrize(("name", "arguments"), [("deblur", []), ("tomography", ["--side", "80"])])
def test_at_heavy_damage_the_inequalities_matter(name, arguments, tmp_path):
    *others, everything = scores(name, tmp_path, *arguments)
    assert everything > max(others) + 0.5


def test_damage_is_found_untuned(tmp_path):
    counts, ignored, handled = scores("photon_counts", tmp_path)
    assert handled > max(counts + 3, ignored + 1)
    trusting, found = scores("find_damage", tmp_path)
    assert found > trusting + 30


def test_declipping_gains_much(tmp_path):
    clipped, restored = scores("declip", tmp_path)
    assert restored > clipped + 15


def test_sparsity_in_wavelets_beats_zero_filling(tmp_path):
    zero_filled, wavelets = scores("sparse_mri", tmp_path)
    assert wavelets > zero_filled + 3


def test_greedy_matches_classical_on_irregular_samples_at_less_cost(tmp_path):
    output = run_example("irregular_samples", tmp_path)
    found = re.findall(r"(\S+) dB, (\d+)", output)
    classical, greedy, cg = ([float(each) for each in row] for row in found)
    assert cg[0] > greedy[0] > classical[0] - 1 > 50
    assert greedy[1] < classical[1]


@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("paper_figures", []),
        ("fill_disparity", []),
        ("recovery_map", ["--trials", "1", "--every", "4"]),
        ("phase_transition", ["--trials", "1", "--steps", "3"]),
    ],
)
def test_the_other_examples_draw_their_pictures(name, arguments, tmp_path):
    assert "saved" in run_example(name, tmp_path, *arguments)


def test_the_list_of_public_names_has_a_line_for_each():
    text = (ROOT / "docs" / "names.md").read_text(encoding="utf-8")
    listed = set(re.findall(r"^\| `([\w.]+)` \|", text, re.MULTILINE))
    public = {*lf.__all__, *(f"experiments.{name}" for name in lf.experiments.__all__)}
    assert not public - listed


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_links_resolve_and_its_code_runs(page, tmp_path):
    text = page.read_text(encoding="utf-8")
    for target in re.findall(r"\]\(([^)#]+)[^)]*\)", text):
        assert target.startswith("https://") or (page.parent / target).exists(), target
    # Blocks marked `py` need a cluster or files of the reader's; those marked `python` do not.
    if blocks := re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        (tmp_path / "page.py").write_text("\n".join(blocks), encoding="utf-8")
        # As a script, which a cluster's workers import again.
        run_python("import runpy; runpy.run_path('page.py', run_name='__main__')", cwd=tmp_path)
