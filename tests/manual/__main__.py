"""python -m tests.manual rewrites the parts of the manual that are made from other things."""

from tests.manual.api import api_page
from tests.manual.figures import PAGES, filled
from tests.support import ROOT

(ROOT / "docs/api.md").write_text(api_page(), encoding="utf-8")
for page in PAGES:
    page.write_text(filled(page.read_text(encoding="utf-8")), encoding="utf-8")
