"""The manual's Python runs, and what it points to exists."""

import ast
import pkgutil
import re
import runpy
import shlex
import shutil
from collections import Counter

import pytest
from helpers import DATA, EXAMPLES, ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
METHOD = ROOT / "docs/method.md"


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


@pytest.fixture
def beside_the_examples(tmp_path, monkeypatch):
    shutil.copytree(EXAMPLES, tmp_path / "docs/examples")
    shutil.copy(DATA / "model-v2.hrb", tmp_path / "certified.hrb")
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    "page", [p for p in PAGES if blocks(p, "python") and p != METHOD], ids=lambda p: p.name
)
def test_examples_run_and_print_a_result(page, beside_the_examples, cli, capsys):
    """Commands that take minutes stand in blocks of plain text."""
    for line in "".join(blocks(page, "sh")).replace("\\\n", "").splitlines():
        if line.startswith("heston-rb"):
            assert cli(*shlex.split(line, comments=True)[1:]).status == 0, line
    for code in blocks(page, "python"):
        exec(code, {})
        printed = capsys.readouterr().out
        assert re.search(r"\d\.\d", printed)
        assert "nan" not in printed


def test_the_tutorials_python_gives_the_numbers_of_its_commands(beside_the_examples, cli):
    page, shown = ROOT / "docs/tutorial.md", []
    for line in "".join(blocks(page, "sh")).splitlines():
        arguments = shlex.split(line)[1:]
        if "priced.xlsx" not in arguments:
            shown.append(cli(*arguments, "--format", "json").json)
    fit, (call,), positions, _, _, history = shown
    exec(blocks(page, "python")[0], names := {})
    assert fit["parameters"] == vars(names["fit"].parameters)
    assert call["price"] == names["call"].price
    for field in ("price", "delta"):
        assert [row[field] for row in positions] == getattr(names["priced"], field).tolist()
    assert history["summary"][0]["loss"] == names["risk"].value_at_risk(0.99)


def test_the_steps_of_the_methods_tutorial_are_its_example():
    """tests/method/test_examples.py runs that."""
    code = (EXAMPLES / "own_problem.py").read_text().split('"""')[2]
    assert "".join(blocks(METHOD, "python")).split() == code.split()


def test_the_table_of_mixings_is_what_its_example_prints(beside_the_examples, capsys):
    page = ROOT / "docs/leverage.md"
    exec(blocks(page, "python")[0], {})
    assert capsys.readouterr().out in page.read_text()


def test_the_reference_is_up_to_date():
    page = runpy.run_path(ROOT / "scripts/docs/reference.py")["page"]()
    assert page == (ROOT / "docs/reference.md").read_text()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_and_named_tests_exist(page):
    text = page.read_text()
    for target, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", text):
        linked = (page.parent / (target or page.name)).read_text(errors="replace")
        headings = re.findall(r"^#+ (.*)", linked, re.MULTILINE)
        plain = (re.sub(r"[^\w -]", "", heading.lower()) for heading in headings)
        assert anchor in {"", *(heading.replace(" ", "-") for heading in plain)}
    paths = re.findall(r"(?<![\w/])(?:heston_rb|forms|scripts|docs|docker|tests)/[\w/.-]*\w", text)
    assert [path for path in paths if not (ROOT / path).exists()] == []
    tests = "".join(path.read_text() for path in (ROOT / "tests").rglob("test_*.py"))
    assert [name for name in re.findall(r"`(test_\w+)`", text) if f"def {name}(" not in tests] == []


def test_the_functions_in_the_papers_table_exist():
    page = (ROOT / "docs/equations.md").read_text()
    table = page.partition("| Paper |")[2].partition("\n\n")[0]
    names = re.findall(r"`((?:method|engines|forms)\.[\w.]+)`", table)
    assert len(names) > 15
    assert all(pkgutil.resolve_name(f"heston_rb.{name}") for name in names)


def definitions():
    for path in sorted((ROOT / "heston_rb").rglob("*.py")):
        nodes = ast.walk(ast.parse(path.read_text()))
        yield from (node for node in nodes if isinstance(node, ast.ClassDef | ast.FunctionDef))


def test_no_two_classes_share_a_name():
    names = Counter(n.name.lstrip("_") for n in definitions() if isinstance(n, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []


def test_no_docstring_opens_by_pointing_at_its_neighbour():
    leaning = re.compile(r"(The same|Likewise|Its|And|Also|Those|That of)\b")
    assert [n.name for n in definitions() if leaning.match(ast.get_docstring(n) or "")] == []
