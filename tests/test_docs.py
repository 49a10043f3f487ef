"""Every example in the README and the docs runs, and every link leads somewhere."""

import re
import shlex
import shutil

import pytest
from runs import command
from samples import EXAMPLES, ROOT

PAGES = [ROOT / "README.md", EXAMPLES / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(python|console)\n(.*?)^```", re.MULTILINE | re.DOTALL)


def name(page):
    return page.relative_to(ROOT).as_posix()


def text(page):
    return page.read_text(encoding="utf-8")


@pytest.mark.parametrize("page", [page for page in PAGES if BLOCK.search(text(page))], ids=name)
def test_the_examples_run(page, tmp_path, monkeypatch, capsys):
    shutil.copytree(EXAMPLES, tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    # Each run would spend longer on its report, which has tests of its own, than on all the rest.
    if page.name not in ("README.md", "reports.md"):
        monkeypatch.setattr("labtomo.report.html.write_report", lambda *_: None)
    namespace = {"__name__": __name__}
    for language, block in BLOCK.findall(text(page)):
        if language == "python":
            exec(compile(block, name(page), "exec"), namespace)
            continue
        for line in re.findall(r"(?:^|&& )labtomo (.*)", block, re.MULTILINE):
            done = command(capsys, *shlex.split(line, comments=True))
            assert done.code == 0, f"labtomo {line}\n{done.err}"


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_the_links_lead_somewhere(page):
    for link, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", text(page)):
        target = page.parent / link if link else page
        assert target.exists(), link
        if anchor:
            headings = re.findall(r"^#+ (.*)", text(target), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
