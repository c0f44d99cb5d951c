import re
from pathlib import Path

import pytest

import pdanse_jax as pdanse

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)


def text(page):
    return page.read_text(encoding="utf-8")


def name(page):
    return page.name


@pytest.mark.filterwarnings("ignore::pdanse_jax.FilterWarning")
@pytest.mark.parametrize("page", [page for page in PAGES if BLOCK.search(text(page))], ids=name)
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("runs.csv").write_text("sequence,time,range,bearing\na,0,1.5,0.1\na,1,2.5,0.2\n")
    code = "\n".join(BLOCK.findall(text(page)))
    exec(compile(re.sub(r"\bsteps=\d+", "steps=8", code), str(page), "exec"), {"__name__": "docs"})


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text(page)):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", text(path).lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings]


def test_the_reference_names_everything_public():
    reference = text(ROOT / "docs" / "api.md")
    modules = (pdanse, pdanse.sensors, pdanse.systems, pdanse.baselines, pdanse.metrics)
    names = [name for module in modules for name in module.__all__]
    names += pdanse.Method.__dataclass_fields__
    assert [name for name in names if not re.search(rf"`{name}\b", reference)] == []
