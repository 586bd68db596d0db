"""`make device-run`, rehearsed on the CPU."""

import os
import re
import subprocess
import sys
from pathlib import Path

import jax.numpy as jnp
import pytest

import jaxqlp
from benchmarks.device import checks, races

ROOT = Path(__file__).parents[2]


@pytest.fixture
def device_run(tmp_path):
    def run(*arguments):
        report = tmp_path / "report.md"
        words = " ".join([*arguments, f"--report={report}"])
        done = subprocess.run(
            ["make", "-s", "device-run", f"PYTHON={sys.executable}", f"ARGS={words}"],
            cwd=ROOT,
            env=os.environ | {"JAX_PLATFORMS": "cpu"},
            capture_output=True,
            text=True,
        )
        return done, report.read_text("utf-8") if report.exists() else None

    return run


def test_every_row_runs_at_small_sizes(device_run):
    done, report = device_run("--cpu", "--no-torch", "--minutes=30")
    assert done.returncode == 0, done.stdout + done.stderr
    assert report == done.stdout and "with 0 failures" in report
    assert re.search(r"on cpu\n\n.*jax \d.*jaxlib \d", report)
    assert report.count("| ok |") > 70
    for contender in ("| jaxqlp |", "products alone", "textbook JAX, iterations"):
        assert report.count(contender) == len(races.RACES)
    skipped = re.findall(r"\| `(\S+)` \| skipped: (.*?) \|", report)
    assert {name for name, _ in skipped} == {"torch.svd_lowrank", "gesvda", "gesvdr"}
    assert {reason for _, reason in skipped} == {"needs PyTorch"}


def test_designs_on_trial_are_checked_and_raced_beside_the_default(device_run):
    only = r"--only='`rqlp`, (k = 4\b|160×160)'"
    done, report = device_run(
        "--cpu", "--no-torch", only, "--trials all relaxed+untuned"
    )
    assert done.returncode == 0, done.stdout + done.stderr
    for path in ("", ", with all trials", ", with relaxed+untuned"):
        assert f"| `rqlp`, k = 4{path} | orthogonality" in report
        assert f"| jaxqlp{path} |" in report
        assert f"| first `rqlp`, 160×160, k = 8{path} |" in report


def test_an_unknown_design_is_refused(device_run):
    done, report = device_run("--cpu", "--trials relaxed+absent")
    assert done.returncode and "hopper-qr" in done.stderr and report is None


def test_it_refuses_a_cpu_that_was_not_asked_for(device_run):
    done, report = device_run()
    assert done.returncode and "no accelerator" in done.stderr and report is None


def test_a_run_that_is_cut_off_leaves_its_report(device_run):
    done, report = device_run("--cpu", "--no-torch", "--minutes=0.1")
    assert done.returncode and "jaxqlp on cpu" in report and "Cut off" in report


def _drifted(f):
    return f._replace(Q=f.Q * (1 + 1e-4))


def _not_finite(f):
    return f._replace(Q=f.Q * jnp.nan)


def _raises(_):
    raise RuntimeError("no | kernel\nimage")


@pytest.mark.parametrize("fault", [_drifted, _not_finite, _raises])
def test_a_wrong_result_fails_its_check(fault, monkeypatch, capsys):
    rqlp = jaxqlp.rqlp
    monkeypatch.setattr(jaxqlp, "rqlp", lambda *x: fault(rqlp(*x)))
    assert checks.run(re.compile("`rqlp`, k = 4$"), is_small=True) > 0
    *_, last = capsys.readouterr().out.splitlines()
    assert last.count("|") == 6 and "FAILS" in last


def test_the_tests_refuse_a_device_that_is_missing():
    done = subprocess.run(
        [sys.executable, "-m", "pytest", "--collect-only", __file__],
        cwd=ROOT,
        env=os.environ | {"JAXQLP_DEVICE": "absent"},
        capture_output=True,
        text=True,
    )
    assert done.returncode and "JAXQLP_DEVICE is absent" in done.stderr
