"""The manual's examples run, and its reference is complete."""

import doctest
import inspect
import re
import shlex
import tempfile
from pathlib import Path

import pytest
import write_reference
from napari.components import ViewerModel
from typer.testing import CliRunner

import napari_firing_rates as fr
from napari_firing_rates.cli import app
from napari_firing_rates.core.indicators import INDICATORS
from napari_firing_rates.workflow.options import parameter_help

ROOT = Path(__file__).parents[1]
PAGES = {
    path: path.read_text(encoding="utf-8")
    for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
}
EXAMPLES = [
    pytest.param(kind, code, id=f"{path.stem}-{kind}")
    for path, text in PAGES.items()
    for kind, code in re.findall(r"```(python|console)\n(.*?)```", text, re.DOTALL)
]


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "code"), EXAMPLES)
def test_examples(kind, code, demo, tmp_path, monkeypatch):
    (tmp_path / "firing-rates-demo").symlink_to(demo[0])
    monkeypatch.chdir(tmp_path)
    if kind == "python":
        variables = {"viewer": ViewerModel()}
        exec(code, variables)
        assert variables["result"].rate.notnull().any()
    else:
        outcome = CliRunner().invoke(app, shlex.split(code)[1:])
        assert outcome.exit_code == 0, outcome.output


def test_links_within_the_manual_lead_somewhere():
    for path, text in PAGES.items():
        for target in re.findall(r"\]\((?!https://)([^)#]+)", text):
            assert (path.parent / target).exists(), f"{path.name} links to {target}"


def test_the_reference_follows_the_docstrings():
    assert PAGES[write_reference.PAGE] == write_reference.page(), "run tests/write_reference.py"
    assert all(f"| `{name}" in PAGES[write_reference.PAGE] for name in fr.__all__)


@pytest.mark.slow
@pytest.mark.parametrize("name", fr.__all__)
def test_a_public_name_describes_its_parameters_and_has_an_example(name, tmp_path, monkeypatch):
    item = getattr(fr, name)
    if not name.startswith("Input"):
        described = {name.strip("*") for name in parameter_help(item)}
        assert described == set(inspect.signature(item).parameters)
    text = inspect.getdoc(item)
    assert "Examples\n--------" in text
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    example = doctest.DocTestParser().get_doctest(text, {}, name, None, 0)
    flags = doctest.NORMALIZE_WHITESPACE | doctest.ELLIPSIS
    failed, tried = doctest.DocTestRunner(optionflags=flags).run(example)
    assert tried and not failed
    assert not list(Path.cwd().iterdir()), "an example writes to a temporary folder"


def test_the_indicator_table_is_the_codes():
    for known in INDICATORS.values():
        assert f"| {known.name} | {known.tau:.2f} | {known.amplitude:.2f} |" in "".join(
            PAGES.values()
        )
