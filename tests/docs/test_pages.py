"""Each page's examples run by themselves, in order, and print what the page shows."""

import csv
import re
import shutil
from pathlib import Path

import pytest

from scripts import settings_reference
from tests.support import manual
from tests.support.project import ROOT, TRACES

NOT_FOR_A_TEST = ("sgc clean", "aws configure", "sgc deploy", "sgc doctor", "pip install", "make test")
TOO_LONG = "sgc reproduce --out paper"
NEEDS_A_STACK = re.compile(r"sgc (attach|pull|stop|predict cloud|(train|resume) .*--detach)")
TUTORIAL = ROOT / "docs" / "tutorial.md"
PREDICTING = ROOT / "docs" / "guides" / "predicting.md"
WITH_EXAMPLES = [page for page in manual.PAGES if list(manual.examples(page))]

pytestmark = pytest.mark.usefixtures("quick_workers")


def name_of(page):
    return str(page.relative_to(ROOT))


def runs_here(code, *, on_a_stack=False):
    if code.startswith((*NOT_FOR_A_TEST, TOO_LONG)) or ("cnn-canada" in code and not TRACES.is_dir()):
        return False
    return on_a_stack == bool(NEEDS_A_STACK.match(code))


def follow(page, *, on_a_stack=False):
    """Run the page's examples that need a stack, or the others. Return how many outputs were compared."""
    shutil.copytree(ROOT / "examples", "examples")
    if TRACES.is_dir():
        shutil.copy(TRACES / "cnn-canada.csv", ".")
    variables = {}
    compared = 0
    for example in manual.examples(page):
        if not runs_here(example.code, on_a_stack=on_a_stack):
            continue
        printed = manual.run(example, variables)
        if example.output is not None:
            assert manual.agrees(example.output, printed), f"{example.code}\nprinted:\n{printed}"
            compared += 1
    return compared


def test_the_tutorial_prints_what_it_shows():
    commands = re.findall(r"\n\$ (.*)", TUTORIAL.read_text())
    assert follow(TUTORIAL) == sum(not NEEDS_A_STACK.match(command) for command in commands) > 5


@pytest.mark.slow
@pytest.mark.parametrize("page", [TUTORIAL, ROOT / "docs/guides/detached.md", ROOT / "README.md"], ids=name_of)
def test_detached_runs_print_what_the_pages_show(page, stack):
    compared = follow(page, on_a_stack=True)
    assert compared == sum(bool(NEEDS_A_STACK.match(command)) for command in re.findall(r"\n\$ (.*)", page.read_text()))
    assert [record.state for record in stack.runs.records.read_all()[0]] == ["finished"]


def test_the_guide_to_predicting_predicts_well():
    follow(PREDICTING)

    def column(path, name):
        return [row[name] for row in csv.DictReader(Path(path).read_text().splitlines())]

    assert len(column("predictions.csv", "prediction")) == len(column("examples/table/new.csv", "plan"))
    pairs = list(zip(column("all.csv", "prediction"), column("examples/table/accounts.csv", "outcome"), strict=True))
    assert sum(said == true for said, true in pairs) > 0.85 * len(pairs)


@pytest.mark.parametrize("page", [page for page in WITH_EXAMPLES if page not in (TUTORIAL, PREDICTING)], ids=name_of)
def test_every_other_page_prints_what_it_shows(page):
    """The page's text is counted here by itself, so a block that the parser overlooks fails the test."""
    text = page.read_text().replace("\\\n", "")
    commands = [command for command in re.findall(r"\n\$ (.*)", text) if runs_here(command)]
    programs = re.findall(r"```python\n((?:(?!```).*\n)*)```\n\n```text\n", text)
    assert follow(page) == len(commands) + len(programs)


@pytest.mark.parametrize(
    ("printed", "agrees"),
    [
        ("Trained 4 models in 9.9 s of real time\nmore\n3 mlp  100  0.2463\nerror 5.0e-07", True),
        ("Trained 5 models in 2.2 s of real time\n3 mlp 100 0.2462\nerror 2.1e-07", False),
        ("Trained 4 models in 2.2 s of real time\n3 cnn 100 0.2462\nerror 2.1e-07", False),
        ("Trained 4 models in 2.2 s of real time\n3 mlp 100 0.2662\nerror 2.1e-07", False),
        ("Trained 4 models in 2.2 s of real time\n3 mlp 100 0.2462\nerror 2.1e-04", False),
        ("Trained 4 models in 2.2 s of real time\n3 mlp 100 0.2462\nerror 2.1e-07\nA warning.", False),
    ],
)
def test_the_comparison_forgives_only_what_depends_on_the_machine(printed, agrees):
    shown = "Trained 4 models in 2.2 s of real time\n...\n3 mlp 100 0.2462\nerror 2.1e-07"
    assert manual.agrees(shown, printed) == agrees


def test_the_settings_reference_is_up_to_date():
    page = ROOT / "docs" / "reference" / "settings.md"
    assert page.read_text().strip() == settings_reference.page().strip(), "run `make docs`"


@pytest.mark.parametrize("page", manual.PAGES, ids=name_of)
def test_every_link_leads_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)(?:#([^)]*))?\)", page.read_text()):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", target.read_text())
            assert anchor in [re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings], anchor


def test_the_readme_lists_every_page():
    readme = (ROOT / "README.md").read_text()
    assert [page for page in manual.PAGES[1:] if f"({name_of(page)})" not in readme] == []


def test_every_file_that_the_architecture_names_exists():
    text = (ROOT / "docs" / "reference" / "architecture.md").read_text()
    files = re.findall(r"`([\w/]+\.py)`(?!\])", text)
    roots = (ROOT / "master" / "sgc", ROOT / "functions" / "worker")
    assert len(files) > 30
    assert [file for file in files if not any((root / file).exists() for root in roots)] == []


@pytest.mark.parametrize(("file", "start"), [("binary.py", "def binary"), ("retry.py", "class Retry")])
def test_the_guide_to_own_schemes_shows_the_example_files(file, start):
    source = (ROOT / "examples" / "coding" / file).read_text()
    shown = source[source.index(start) : source.index("\n\nif __name__")]
    assert shown in (ROOT / "docs" / "guides" / "own-scheme.md").read_text()
