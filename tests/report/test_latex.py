import shutil
import subprocess

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ratestudy.report.latex import as_latex


@pytest.mark.parametrize(
    ("label", "written"),
    [
        ("τ = 0.5, Δ", r"$\tau$ = 0.5, $\Delta$"),
        ("\N{MICRO SIGN}_1", r"$\mu$\_1"),
        ("Beneš", r"Bene\v{s}"),
        ("σ²", r"$\sigma$\textsuperscript{2}"),
        ("滤", "(U+6EE4)"),
    ],
)
def test_labels(label, written):
    assert as_latex(label) == written


@pytest.mark.slow
@given(st.text())
def test_any_text_becomes_ascii(text):
    assert as_latex(text).isascii()


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_latin_greek_and_symbols_compile(tmp_path):
    codes = [*range(32, 127), *range(0xA0, 0x500), *range(0x1E00, 0x2300)]
    body = "\n\n".join(as_latex(chr(code)) for code in codes)
    (tmp_path / "t.tex").write_text(
        rf"\documentclass{{article}}\begin{{document}}{body}\end{{document}}"
    )
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "t.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stdout[-500:]
