"""The README's example and the tutorial run as they are printed, and print what they show."""

import re
import runpy
import subprocess
import sys
from pathlib import Path

import pytest

from tests.test_docs import blocks

NUMBER = re.compile(r"\d[\d,]*(?:\.\d+)?")
# Times, the rules of tables and the size of a rounding error differ between machines.
UNSTABLE = re.compile(r"[\d.]+ [mµ]?s\b|─+|\de-\d+")


def assert_reads_as(printed, shown):
    """The words must be the same. On another processor, single runs may differ."""
    printed, shown = (UNSTABLE.sub("", text) for text in (printed, shown))
    assert NUMBER.sub("#", printed).split() == NUMBER.sub("#", shown).split()
    ours, theirs = (
        [float(number.replace(",", "")) for number in NUMBER.findall(text)]
        for text in (printed, shown)
    )
    assert ours == pytest.approx(theirs, rel=0.1, abs=0.011)


def run(name, code):
    Path(name).write_text(code, encoding="utf-8")
    done = subprocess.run([sys.executable, name], capture_output=True, encoding="utf-8")
    assert done.returncode == 0, done.stderr
    return done


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.slow
def test_the_readmes_first_check():
    code, _ = blocks("../README.md", "python")
    assert run("first.py", code).stdout.startswith("adaptive converges")


@pytest.mark.slow
def test_the_readmes_filter_fails_until_its_line_is_moved():
    _, code = blocks("../README.md", "python")
    file = Path("test_filter.py")
    file.write_text(code)
    with pytest.raises(AssertionError) as caught:
        runpy.run_path(file)["test_bootstrap"]()
    assert_reads_as(str(caught.value), *blocks("../README.md", "text"))
    (bug,) = re.findall(r".*# the bug.*\n", code)
    file.write_text(code.replace(bug, "").replace("    return", bug + "    return"))
    runpy.run_path(file)["test_bootstrap"]()


@pytest.mark.slow
def test_the_tutorial():
    mine, check, mended_line, compare, choose, draw = blocks("tutorial.md", "python")
    with_bug, mended, compared, chosen = blocks("tutorial.md", "text")
    Path("mine.py").write_text(mine)
    assert_reads_as(run("check.py", check).stdout, with_bug)
    Path("mine.py").write_text(re.sub(r"log_likelihood \+= .*\n", mended_line, mine))
    assert_reads_as(run("check.py", check).stdout, mended)
    assert_reads_as(run("compare.py", compare).stdout, compared)
    again = run("compare.py", compare + choose + draw)
    assert_reads_as(again.stdout, compared + chosen)
    assert "Running" not in again.stderr
    assert b"Type3" not in Path("mine.pdf").read_bytes()
