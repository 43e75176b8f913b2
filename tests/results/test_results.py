import errno
from pathlib import Path

import h5py
import matplotlib.pyplot as plt
import pandas as pd
import pytest

import jaxepi as je
from tests.examples import IN_BED, boarding_school, boarding_school_poisson

AWKWARD = "<b>cases</b>/day $x^$"


@pytest.fixture(scope="module")
def fit():
    return je.mle(boarding_school_poisson())


@pytest.fixture(scope="module")
def results(fit):
    dated = {"data": IN_BED.set_axis(pd.date_range("1978-01-22", periods=14)), "t0": "1978-01-21"}
    return [
        fit,
        je.profile(fit, "beta"),
        je.nuts(boarding_school(**dated), warmup=30, draws=17),
        je.particle_filter(boarding_school(process=je.ChainBinomial(0.25), **dated)),
    ]


def test_a_stored_result_comes_back_whole(results, tmp_path):
    for result in results:
        result.save(tmp_path / "new folder" / "result.nc")
        loaded = je.load(tmp_path / "new folder" / "result.nc")
        assert type(loaded) is type(result)
        assert loaded.tree.identical(result.tree)
        assert (repr(loaded), loaded.checks, repr(loaded.facts)) == (repr(result), result.checks, repr(result.facts))
        assert all(figure.axes[0].get_xlabel() for figure in loaded.figures().values())
        plt.close("all")


def test_a_loaded_fit_goes_on_only_with_its_own_problem(fit, tmp_path):
    fit.save(path := tmp_path / "fit.nc")
    with pytest.raises(je.InputError, match="problem=problem"):
        je.profile(je.load(path), "beta")
    with pytest.raises(je.InputError, match="its data"):
        je.load(path, problem=boarding_school_poisson(data=IN_BED + 1))
    assert je.profile(je.load(path, problem=fit.problem), "beta").interval == je.profile(fit, "beta").interval


def test_a_newer_or_damaged_file_is_refused_with_its_cause(fit, tmp_path):
    fit.save(path := tmp_path / "fit.nc")
    with h5py.File(path, "r+") as file:
        file.attrs["jaxepi_format"] = 99
    with pytest.raises(je.InputError, match="format version 99"):
        je.load(path)
    path.write_bytes(path.read_bytes()[:2000])
    with pytest.raises(je.InputError, match="damaged"):
        je.load(path)


def test_a_full_disk_keeps_the_earlier_file(fit, tmp_path, monkeypatch):
    def fill_up(path, content):
        path.write_text("half")
        raise OSError(errno.ENOSPC, "No space left on device")

    fit.save(tmp_path / "fit.nc")
    monkeypatch.setattr(Path, "write_bytes", fill_up)
    with pytest.raises(je.JaxepiError, match="No space left"):
        fit.save(tmp_path / "fit.nc")
    assert [path.name for path in tmp_path.iterdir()] == ["fit.nc"]
    assert je.load(tmp_path / "fit.nc").params == fit.params


def test_results_cannot_be_changed(fit):
    fit.params["beta"] = 0
    with pytest.raises(AttributeError):
        fit.loglik = 0
    with pytest.raises(ValueError, match="read-only"):
        fit.tree["params"]["beta"].values[...] = 0
    assert fit.params["beta"] > 1


def test_a_plot_goes_in_the_axes_given(fit):
    figure, axes = plt.subplots()
    assert fit.plot(ax=axes) is figure
    assert list(axes.lines[-1].get_ydata()) == list(IN_BED["in_bed"])


def test_users_text_stays_text(tmp_path):
    observe = {AWKWARD: je.Poisson(je.Prevalence("I"), 0.9)}
    fit = je.mle(
        boarding_school(data=IN_BED.set_axis([AWKWARD], axis=1), observe=observe, estimate=[f"{AWKWARD}.reporting"])
    )
    assert "<b>" not in fit._repr_html_()
    fit.plot().savefig(tmp_path / "fit.png")
    fit.save(tmp_path / "fit.nc")
    assert list(je.load(tmp_path / "fit.nc").params) == [f"{AWKWARD}.reporting"]


def test_saving_keeps_a_files_permissions_and_links_and_refuses_a_folder(fit, tmp_path):
    (private := tmp_path / "fit.nc").touch(0o640)
    mode = private.stat().st_mode
    (link := tmp_path / "latest.nc").symlink_to(private)
    fit.save(link)
    assert (private.stat().st_mode, link.is_symlink(), je.load(private).params) == (mode, True, fit.params)
    with pytest.raises(je.InputError, match="is a folder"):
        fit.save(".")
