"""The manual against the code. The pages on scans and on files have their tests beside that code."""

import ast
import importlib
import json
import re
import shlex

import pytest

import syncdiff_jax
from benchmarks import paper
from syncdiff_jax import SETTINGS, load_config
from syncdiff_jax.cli.arguments import parse
from syncdiff_jax.training.config.resolve import check_config
from syncdiff_jax.training.config.schema import default_config, flat_config
from tests.support import ROOT

PAGES = {path.stem: path.read_text("utf-8") for path in [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]}


def rows_under(heading, text):
    tables = re.findall(rf"^\| {heading} \|.*\n\|[-| ]+\n((?:\|.*\n)+)", text, re.M)
    return [line.strip("| ").split(" | ") for table in tables for line in table.splitlines()]


def names(cell):
    return re.findall(r"`([^`]+)`", cell)


def test_each_key_stands_once_with_its_default():
    rows = rows_under(r"Key \| Default", PAGES["training"] + PAGES["extending"])
    defaults = flat_config(default_config())
    assert sorted(key for row in rows for key in names(row[0])) == sorted(defaults)
    for keys, shown, _ in rows:
        words = {"unset": None, "none": "", "one stage": defaults["train.stages"]}
        value = words[shown] if shown in words else shown.strip("`") if "`" in shown else json.loads(shown)
        assert all(defaults[key] == value for key in names(keys)), keys


def test_each_recipe_flag_and_public_name_is_explained(capsys):
    assert not set(SETTINGS) - set(names(PAGES["training"].partition("## Recipes")[2].partition("###")[0]))
    assert sorted(re.findall(r"::: syncdiff_jax\.(\w+)", PAGES["api"])) == sorted(syncdiff_jax.__all__)
    for command in ("train", "evaluate", "compare"):
        with pytest.raises(SystemExit):
            parse([command, "--help"])
    flags = set(re.findall(r"^  (--[\w-]+)", capsys.readouterr().out, re.M))
    assert sorted(names(row[0])[0] for row in rows_under("Flag", PAGES["training"])) == sorted(flags)


def test_each_equation_names_a_function_and_a_test_that_exist():
    tests = {
        getattr(node, "name", "")
        for path in (ROOT / "tests" / "core").glob("*.py")
        for node in ast.parse(path.read_text()).body
    }
    rows = rows_under("Equation", PAGES["method"])
    assert len(rows) > 10
    for _, _, functions, checks in rows:
        assert set(names(checks)) <= tests
        for module, name in (each.split(".") for each in names(functions)):
            assert callable(getattr(importlib.import_module(f"syncdiff_jax.core.{module}"), name))


def test_each_command_for_training_parses_and_names_a_sound_config(monkeypatch):
    monkeypatch.chdir(ROOT)
    pattern = r"(?:syncdiff |launch/)(train|evaluate)(?:\.py)? (--config [^`#\n\\]*)"
    commands = [found for text in PAGES.values() for found in re.findall(pattern, text)]
    assert len(commands) > 5
    for command, flags in commands:
        arguments = parse([command, *shlex.split(flags)])
        check_config(load_config(arguments.config, arguments.overrides))


@pytest.mark.thorough
@pytest.mark.parametrize("page", ["training", "extending", "api", "tutorial-loss"])
def test_the_python_of_a_page_runs_as_it_stands(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec("".join(re.findall(r"```python\n(.*?)```", PAGES[page], re.S)), scope := {})
    if page == "training":
        check_config(scope["get_config"]())
    elif page == "extending":
        assert json.loads((tmp_path / "runs/closest_point/metrics.json").read_text())["pairs"] == 36
    elif page == "api":
        assert scope["features"].shape == (len(scope["shape"].mass), 128)
    else:
        rows = re.findall(r"^(\w+).* & (\d) & ", (tmp_path / "table" / "table.tex").read_text("utf-8"), re.M)
        assert rows == [("paper", "3"), ("area", "3")] and (tmp_path / "table" / "texture.pdf").exists()


def test_the_tables_of_results_are_the_recorded_runs():
    by_the_paper, extended = paper.tables()
    assert (
        by_the_paper in PAGES["README"] and by_the_paper in PAGES["results"] and extended in PAGES["results"]
    )
