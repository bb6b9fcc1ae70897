"""Each option is declared once, and a selection model is an object or its keywords alike."""

import json
import zipfile

import numpy as np
import pytest

import qotereg
from qotereg import Confounded, Panel, load, qote_policy
from qotereg.storage import archive
from tests.designs import selection as designs
from tests.helpers import fit

pytestmark = pytest.mark.filterwarnings("ignore::qotereg.QoteWarning")
RANGE = {"outcome_range": (0, 99)}
OFFER = {"instrument": "z"}
MODELS = [
    ("confounded", qotereg.Unconfounded(), "CI", {}),
    ("confounded", Confounded(2), "confounded", {"gamma": 2}),
    ("panel", Panel("unit", "time"), "panel", {"unit": "unit", "time": "time"}),
    ("compliers", qotereg.Compliers("z"), "compliers", OFFER),
    ("local_copula", qotereg.LocalCopula("z"), "local-copula", OFFER),
    ("dominated", qotereg.WorstCase("z", (0, 99)), "worst-case", OFFER | RANGE),
    ("dominated", qotereg.PositiveSelection(**RANGE), "SD(i)", RANGE),
    ("dominated", qotereg.HelpfulTreatment(**RANGE), "SD(ii)", RANGE),
    ("dominated", qotereg.BothDominances(tolerance=0.1), "both", {"tolerance": 0.1}),
    ("roy", qotereg.Roy(normal=False), "RY", {"normal": False}),
    ("extended_roy", qotereg.ExtendedRoy("z"), "RY2", OFFER),
]


def route(design, **options):
    data = getattr(designs, design)(np.random.default_rng(0), 1200)
    return qote_policy("y ~ x1 + x2", "d", data, grid=6, rows=range(5), **options)


@pytest.mark.parametrize(("design", "model", "name", "keywords"), MODELS)
@pytest.mark.slow
@pytest.mark.sweep
def test_an_object_is_its_name_and_keywords(design, model, name, keywords):
    res = route(design, selection=model)
    res.save("fit.qote")
    expected = route(design, selection=name, **keywords).summary(False).as_text()
    assert res.summary(False).as_text() == expected
    assert load("fit.qote").summary(False).as_text() == expected


@pytest.mark.slow
def test_update_changes_one_option_of_an_object_or_replaces_them_all():
    res = route("confounded", selection=Confounded(2))
    assert res.update(gamma=3).bounds.equals(
        route("confounded", selection=Confounded(3)).bounds
    )
    ranged = route("dominated", selection=qotereg.WorstCase(**RANGE))
    assert np.isfinite(ranged.update(selection="SD(i)").bounds).all(axis=None)
    assert np.isinf(ranged.update(selection=qotereg.WorstCase()).bounds).any(axis=None)


def test_an_object_is_not_overruled_in_silence():
    with pytest.raises(ValueError, match=r"Confounded\(gamma=2.0\).*leave out 'gamma'"):
        route("confounded", selection=Confounded(2), gamma=3)
    with pytest.raises(ValueError, match=r"is a class. Write Panel\("):
        route("panel", selection=Panel)
    with pytest.raises(ValueError, match="unit= must be the name of one column"):
        Panel(["a", "b"])


def edit_options(path, change):
    with zipfile.ZipFile(path) as file:
        manifest, arrays = archive.read_manifest(file), archive.read_arrays(file)
    options = manifest["content"]["fields"]["problem"]["fields"]["options"]
    options["items"] = change(options["items"])
    manifest["sha256"] = archive.digest(manifest["content"], arrays)
    archive.write_archive(path, json.loads(json.dumps(manifest)), arrays)


def test_a_file_with_a_later_option_is_never_read_without_it(df, tmp_path):
    fit(df).save(path := tmp_path / "fit.qote")
    edit_options(path, lambda items: [*items, ["from_the_future", 3]])
    with pytest.raises(ValueError, match=r"option 'from_the_future'.*Upgrade qotereg"):
        load(path)
