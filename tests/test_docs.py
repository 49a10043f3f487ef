"""The manual's examples run, its links lead somewhere, and its warnings are the program's."""

import ast
import re
import shlex
import shutil
from itertools import product

import pytest
from marks import slow_but
from runs import command
from samples import EXAMPLES, ROOT

import labtomo

PAGES = [ROOT / "README.md", EXAMPLES / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(r"^```(python|console)\n(.*?)^```", re.MULTILINE | re.DOTALL)


def name(page):
    return page.relative_to(ROOT).as_posix()


def text(page):
    return page.read_text(encoding="utf-8")


WITH_EXAMPLES = [page for page in PAGES if BLOCK.search(text(page))]
FIRST_READ = [ROOT / "README.md", ROOT / "docs" / "first-run.md", ROOT / "docs" / "python.md"]


@pytest.mark.parametrize("page", slow_but(WITH_EXAMPLES, *FIRST_READ), ids=name)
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


def test_the_site_lists_every_page():
    listed = re.findall(r"- (\S+\.md)$", text(ROOT / "mkdocs.yml"), re.MULTILINE)
    assert {ROOT / "docs" / page for page in listed} == set((ROOT / "docs").rglob("*.md"))


def wordings(part):
    """What one part of an f-string can say. A field that is no choice of words is a gap."""
    if isinstance(part, ast.FormattedValue):
        return wordings(part.value)
    if isinstance(part, ast.IfExp):
        return wordings(part.body) + wordings(part.orelse)
    return [part.value if isinstance(part, ast.Constant) else "…"]


def messages(node):
    """The texts in some source code, less its docstrings."""
    if isinstance(node, ast.JoinedStr):
        yield from ("".join(map(str, parts)) for parts in product(*map(wordings, node.values)))
    if isinstance(node, ast.Constant) and isinstance(node.value, str):
        yield node.value
    if not (isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)):
        for child in ast.iter_child_nodes(node):
            yield from messages(child)


def quoted_warnings():
    """A pattern for each phrase in the first column of the table of warnings."""
    cells = re.findall(r'^\| (".*?") \|', text(ROOT / "docs/warnings.md"), re.MULTILINE)
    phrases = re.findall(r'"(.*?)"', " ".join(cells))
    return {p: re.compile(".*".join(map(re.escape, p.strip("… ").split("…")))) for p in phrases}


def test_each_quoted_warning_is_in_the_source():
    files = [f for top in ("labtomo", "procedures", "drivers") for f in (ROOT / top).rglob("*.py")]
    source = "\n".join(message for file in files for message in messages(ast.parse(text(file))))
    quoted = quoted_warnings()
    assert len(quoted) > 100
    assert [phrase for phrase, pattern in quoted.items() if not pattern.search(source)] == []


@pytest.mark.parametrize("file", ["james-2001.csv", "lu-2018.csv", "williams-2017.csv"])
def test_the_warnings_about_published_counts_can_be_looked_up(file):
    warnings = labtomo.estimate(EXAMPLES / file, "linear", resamples=20).warnings
    patterns = quoted_warnings().values()
    assert warnings
    assert [w for w in warnings if not any(pattern.search(w[:80]) for pattern in patterns)] == []
