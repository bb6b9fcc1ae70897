"""The loaders, against a server on loopback, and the simulator."""

import hashlib
import threading
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler
from pathlib import Path

import numpy as np
import pytest

from qotereg import datasets
from qotereg.datasets.files import DataFile

CONTENT = b"a,b\n1,2\n"
HASH = hashlib.sha256(CONTENT).hexdigest()


@pytest.fixture
def server(tmp_path, monkeypatch):
    monkeypatch.delenv("QOTEREG_DATA", raising=False)
    monkeypatch.setenv("QOTEREG_CACHE", "cache")
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    Path("served.csv").write_bytes(CONTENT)
    with HTTPServer(
        ("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=tmp_path)
    ) as web:
        threading.Thread(target=web.serve_forever, args=(0.01,), daemon=True).start()
        web.url = f"http://127.0.0.1:{web.server_port}/served.csv"
        yield web
        web.shutdown()


def test_a_download_is_cached(server):
    file = DataFile("x.csv", server.url, HASH)
    assert file.path().read_bytes() == CONTENT
    Path("served.csv").unlink()
    assert file.path().read_bytes() == CONTENT


def test_a_bad_cache_is_not_called_a_failed_download(server, monkeypatch):
    file, placed = DataFile("x.csv", server.url, HASH), Path("cache/x.csv")
    placed.parent.mkdir()
    placed.write_text("edited")
    with pytest.raises(ValueError, match=r"x\.csv is not the expected file"):
        file.path()
    assert placed.read_text() == "edited"
    monkeypatch.setenv("QOTEREG_CACHE", "served.csv/cache")
    with pytest.raises(OSError, match="cannot be written to"):
        file.path()


def test_a_wrong_download_is_not_kept(server):
    with pytest.raises(ValueError, match=r"download .* is not the expected file"):
        DataFile("x.csv", server.url, "0" * 64).path()
    assert not list(Path().glob("cache/*"))


def test_being_offline_says_what_to_put_where(server):
    server.shutdown()
    server.server_close()
    with pytest.raises(OSError, match=r"save it as .*x\.csv.*QOTEREG_DATA"):
        DataFile("x.csv", server.url, HASH).path()


def test_a_folder_of_data_is_checked(server, monkeypatch):
    monkeypatch.setenv("QOTEREG_DATA", ".")
    assert DataFile("served.csv", server.url, HASH).path() == Path("served.csv")
    with pytest.raises(ValueError, match="not the expected file"):
        DataFile("served.csv", server.url, "0" * 64).path()
    with pytest.raises(FileNotFoundError, match=r"has no rhc\.csv"):
        datasets.load_rhc()


def test_the_real_data_have_their_published_counts(rhc, jtpa):
    assert (len(rhc), rhc["rhc"].sum(), (rhc["y"] == 30).sum()) == (5735, 2184, 3843)
    assert (len(jtpa), jtpa["assigned"].sum(), (jtpa["earnings"] == 0).sum()) == (
        9223,
        6133,
        1088,
    )
    assert rhc.notna().all(axis=None)
    assert jtpa.notna().all(axis=None)


def test_the_heart_studys_confounders_are_complete_and_precede_treatment(rhc):
    full = datasets.load_rhc(confounders=True)
    assert full.shape == (5735, 55)
    assert full.iloc[:, :9].equals(rhc)
    assert full.notna().all(axis=None)
    assert not {"death", "dth30", "t3d30", "swang1", "dschdte"} & set(full)


def test_the_simulators_truth_is_the_quantile_of_its_effects():
    data = datasets.simulate(200_000)
    for tau in (0.25, 0.9):
        below = data["effect"] <= datasets.true_qote(data, tau)
        np.testing.assert_allclose(
            below.groupby(data["aps1"] > 55).mean(), tau, atol=0.005
        )
    assert 0.2 < np.mean(datasets.true_qote(data, 0.25) > 0) < 0.8
    assert datasets.simulate(50, seed=4).equals(datasets.simulate(50, seed=4))


def test_the_heart_studys_longer_follow_up_agrees_with_its_thirty_days(rhc):
    longer = datasets.load_rhc(follow_up=True)
    assert list(longer) == [*rhc, "days", "died"]
    dead = longer[longer["died"] == 1]
    assert (dead["days"].clip(upper=30) == dead["y"]).all()
    by_180 = longer["days"] < 180
    assert (by_180 & (longer["died"] == 1)).mean() == pytest.approx(0.49, abs=0.01)
    assert (by_180 & (longer["died"] == 0)).mean() == pytest.approx(0.025, abs=0.005)


def test_the_asthma_trial_has_its_pairs(real_data):
    wide = datasets.load_asthma().pivot(
        index="subject", columns="treatment", values="log_auc"
    )
    gains = (wide["I24"] - wide["P"]).dropna()
    assert (wide.shape, len(gains), (gains < 0).sum()) == ((158, 7), 70, 2)


def test_the_hiv_trial_has_its_four_arms(real_data):
    trial = datasets.load_actg175()
    assert trial.groupby("arms").size().tolist() == [532, 522, 524, 561]
    assert trial["cens"].sum() == 521
