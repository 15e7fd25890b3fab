import inspect
import json
import re
from pathlib import Path

import numpy as np
import pytest
from jobs import JOBS as CASES
from jobs import each

import napari_variational as nv
from napari_variational.batch import Recipe
from napari_variational.cli.parser import JOB_PREFIX, format_value, parse
from napari_variational.jobs.declarations import JOBS

VERSION_1 = Path(__file__).parents[1] / "released/0.1.0/recipe-version-1.json"


def test_a_version_1_recipe_still_gives_its_result(photo):
    np.save("in.npy", image := photo[:48, :48])
    (outcome,) = nv.batch.run(VERSION_1, "in.npy", "out.npy")
    expected = nv.deconvolve(image, nv.psf.gaussian(1.0), 0.015, nonnegative=True)
    assert outcome.parameters["weight"] == pytest.approx(0.015)
    np.testing.assert_allclose(np.load("out.npy"), expected.image, atol=1e-5)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
def test_any_unicode_and_line_ending_reads_alike(encoding):
    Path("r.json").write_bytes(VERSION_1.read_text().replace("\n", "\r\n").encode(encoding))
    assert Recipe.load("r.json") == Recipe.load(VERSION_1)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"weight"', '"wieght"', "'wieght' is no parameter of deconvolve. Did you mean 'weight'?"),
        ('"parameters"', '"Parameters"', "Did you mean 'parameters'?"),
        ('"psf"', '"pfs"', "'pfs' is no input"),
        ('"deconvolve"', '"deconvolv"', "Did you mean 'deconvolve'?"),
        ('"tv"', '"TV"', "no choice for 'regularizer'. Did you mean 'tv'?"),
        ("0.01", '"0.01"', "'weight' must be a number or null, but found '0.01'"),
        ("0.01", "true", "'weight' must be a number"),
        ("0.01", "NaN", "'weight' must be a number"),
        ("0.01", "0,01", "not JSON at line 7"),
        ("5000", "50.5", "'max_iter' must be a whole number"),
        ("true", "1", "'nonnegative' must be true or false"),
        ("[0.5, 0.5]", '["a"]', "'spacing' must be"),
        ('"version": 1', '"version": 4, "new": 0', "'version' is 4, but this release reads"),
        ('"version": 1', '"version": "1"', "'version' must be a whole number"),
        ('"version": 1,', "", "'version' is missing"),
        ('"strength": 1.5', '"psf": [[1]]', "'psf' is under both"),
        ('"strength"', '"weight"', "'weight' appears twice"),
        ("sigma=1.0", "sigma=open('x')", "plain values"),
        ("whole layer", "caf\xe9", "Line 21 is neither UTF-8 nor UTF-16"),
    ],
)
def test_a_mistake_is_named(old, new, message):
    Path("r.json").write_bytes(VERSION_1.read_text().replace(old, new).encode("cp1252"))
    with pytest.raises(ValueError, match=re.escape(message)):
        Recipe.load("r.json")


def test_a_recipe_moves_with_its_files():
    Path("a").mkdir()
    Recipe("inpaint", {"max_iter": 1e3, "spacing": (2, 1)}, {"mask": "a/é.tif"}).save("a/r.json")
    assert json.loads(Path("a/r.json").read_bytes())["inputs"] == {"mask": "é.tif"}
    Path("a").rename("b")
    recipe = Recipe.load("b/r.json")
    assert recipe.files() == {"mask": Path("b/é.tif").absolute()}
    assert repr(recipe.parameters) == "{'max_iter': 1000, 'spacing': [2, 1]}"


def test_the_table_lists_every_job():
    jobs = {name for name in nv.__all__ if hasattr(getattr(nv, name), "iterate")}
    assert set(JOBS) == jobs - {"algorithms", "compare_algorithms"}


@each(CASES)
def test_a_description_lists_the_choices_that_the_function_takes(case):
    for name, argument in JOBS[case.name].arguments.items():
        if argument.choices and "text" in argument.kinds:
            with pytest.raises(ValueError, match=f"{name} must be one of") as caught:
                case.run(**{name: "other"})
            assert set(re.findall(r"'([^']+)'", str(caught.value))) == {*argument.choices, "other"}


@pytest.mark.parametrize("job", JOBS)
def test_recipes_and_subcommands_follow_the_function(job, command):
    real = dict(inspect.signature(getattr(nv, job)).parameters)
    del real["callback"], real["warm_start"]
    arguments, name = JOBS[job].arguments, job.replace("_", "-")
    assert set(arguments) == set(real) >= set(JOBS[job].arrays)
    shown = command(name, "--help")
    for key, argument in arguments.items():
        assert argument.kinds, f"no recipe could hold {key}"
        assert real[key].default == (
            inspect.Parameter.empty if argument.is_required else argument.default
        )
        assert key == JOBS[job].main or f"--{key.replace('_', '-')}" in shown
        for choice in argument.choices if "text" in argument.kinds else ():
            words = [name, "in", "-o", "out", f"--{key.replace('_', '-')}", choice]
            assert parse(words)[JOB_PREFIX + key] == choice


def test_each_channels_settings_pass_through_a_recipe_and_a_command(tmp_path):
    rows = [{"strength": 2.5, "noise": "shot"}, {}]
    Recipe("deconvolve", {"per_channel": rows}, {"psf": "gaussian(sigma=1)"}).save(
        tmp_path / "r.json"
    )
    assert Recipe.load(tmp_path / "r.json").parameters == {"per_channel": rows}
    words = ["deconvolve", "in", "-o", "out", "--per-channel", format_value(rows)]
    assert parse(words)[JOB_PREFIX + "per_channel"] == rows
    with pytest.raises(TypeError, match="a list of objects"):
        Recipe("deconvolve", {"per_channel": [1, 2]})
