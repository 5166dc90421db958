"""The examples and the code in the docs run, and print what theory or their sources say."""

import os
import re
import runpy
import subprocess
import sys

import pytest
from helpers import ROOT


def run(script, folder, *arguments):
    environment = {**os.environ, "MPLBACKEND": "Agg"}
    command = [sys.executable, "-W", "error::UserWarning", script, *arguments]
    done = subprocess.run(
        command, cwd=folder, env=environment, capture_output=True, text=True, timeout=300
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def example(name, folder, *arguments):
    """Return the numbers that end each printed line, by the words before them."""
    printed = run(ROOT / "examples" / f"{name}.py", folder, *arguments)
    assert (folder / f"{name}.png").stat().st_size > 5000
    rows = (
        re.split(r"\s{2,}|\s(?=mean|[\d.]+( m)?$)", line.strip())[0]
        for line in printed.splitlines()
    )
    numbers = (
        [float(n) for n in re.findall(r"(?<= )\d+\.?\d*", line)] for line in printed.splitlines()
    )
    return dict(zip(rows, numbers, strict=True))


@pytest.mark.slow
def test_the_demo_beats_both_raw_sensors(tmp_path):
    errors = example("demo", tmp_path)
    assert errors["estimate"][0] < 0.5 * min(errors["GNSS alone"][0], errors["wheels alone"][0])


@pytest.mark.slow
def test_van_der_pol(tmp_path):
    mass, sigma, truth = next(iter(example("van_der_pol", tmp_path).values()))
    assert abs(mass - truth) < 3 * sigma < 0.1


@pytest.mark.slow
def test_growth_model(tmp_path):
    errors = {name: numbers[-1] for name, numbers in example("growth_model", tmp_path).items()}
    assert errors["grid"] < 5.5 < errors["UKF"] == errors["square-root UKF"] < errors["EKF"]


@pytest.mark.slow
def test_uniform_noise(tmp_path):
    moments = example("uniform_noise", tmp_path)
    assert moments["grid"] == pytest.approx(moments["exact"], rel=0.02)
    assert moments["particles"] == pytest.approx(moments["exact"], rel=0.02)


def test_the_imm_beats_each_of_its_models(tmp_path):
    errors = {name: found[0] for name, found in example("manoeuvring_target", tmp_path).items()}
    assert errors.pop("IMM") < 0.9 * min(errors.values())


def test_the_api_reference_is_that_of_the_docstrings():
    tool = runpy.run_path(str(ROOT / "tools" / "write_core_api.py"))
    assert tool["PAGE"].read_text() == tool["page"](), "run tools/write_core_api.py"


def test_nile(tmp_path, data):
    for variances in example("nile", tmp_path, data / "reference" / "nile.csv").values():
        assert variances == pytest.approx([15099, 1469], rel=0.005)


@pytest.mark.parametrize("page", ["core.md", "from-filterpy.md", "library.md", "own-model.md"])
def test_the_python_in_the_docs_runs(page, tmp_path):
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / "docs" / page).read_text(), re.DOTALL)
    assert len(blocks[0].splitlines()) < (20 if page == "core.md" else 40)
    (tmp_path / "page.py").write_text("\n".join(blocks))
    run("page.py", tmp_path)
