"""The figures that the manual quotes from results/. Each stands between <!--name--> and <!---->."""

import re

from tests.manual import calibration, speed, studies
from tests.support import ROOT

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
QUOTED = re.compile(r"<!--([\w.-]+)-->(.*?)<!---->", re.DOTALL)
FIGURES = studies.FIGURES | speed.FIGURES | calibration.FIGURES


def filled(text):
    return QUOTED.sub(lambda found: f"<!--{found[1]}-->{FIGURES[found[1]]()}<!---->", text)
