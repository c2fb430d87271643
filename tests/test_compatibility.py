"""What was released keeps working: names, signatures, flags and stored files."""

import inspect
import json
import shutil
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import hdcov_dask as hd
from hdcov_dask.cli import main
from hdcov_dask.engine.schedule import tasks
from hdcov_dask.summary import uncentred_gram

STORED = Path(__file__).parent / "stored"
GROUPS = list("abababab")
SHEET = {"group": pd.Categorical(GROUPS, ["b", "a"]), "age": [31.5, 40, 22, 57, 63, 29, 48, 35]}
ADJUSTED = {"groups": "group", "covariates": "age"}


def stored_data(n_features):
    """The data of the stored files, by a formula that no library's generator can change."""
    cells = np.arange(8 * n_features, dtype=np.uint64).reshape(8, n_features)
    mixed = cells * np.uint64(0x9E3779B97F4A7C15)
    mixed = (mixed ^ (mixed >> np.uint64(29))) * np.uint64(0xBF58476D1CE4E5B9)
    return (mixed >> np.uint64(44)) / 2.0**20


def stored_structures(p):
    return [
        hd.Diagonal(),
        hd.Intraclass(),
        hd.Blocks(np.arange(p) * 3 // p),
        hd.Subspaces([np.arange(p) % 2, np.arange(1, p + 1) % 2]),
        hd.Known(1 + np.arange(p) % 3),
    ]


def parameters(function):
    """Spell each parameter as a call depends on it: its position, name and default."""
    spelled = []
    for at, p in enumerate(inspect.signature(function).parameters.values()):
        place = at if p.kind is p.POSITIONAL_OR_KEYWORD else p.kind.name.lower()
        spelled.append(f"{place} {p.name}" + ("" if p.default is p.empty else f"={p.default!r}"))
    return spelled


def interface():
    found = {}
    for name in hd.__all__:
        item = getattr(hd, name)
        if inspect.isfunction(item):
            found[name] = parameters(item)
        elif inspect.isclass(item):
            own = [kind for kind in item.__mro__ if kind.__module__.startswith("hdcov_dask")]
            members = {m for kind in own for m in (*vars(kind), *inspect.get_annotations(kind))}
            found[name] = sorted(member for member in members if not member.startswith("_"))
            for member in found[name]:
                if callable(method := getattr(item, member, None)):
                    found[f"{name}.{member}"] = parameters(method)
            if hasattr(item, "hypothesis") and hasattr(item, "key"):
                found[f"{name}()"] = parameters(item)
    for name, command in main.commands.items():
        flags = (flag for option in command.params for flag in option.opts + option.secondary_opts)
        found[f"hdcov {name}"] = sorted(flags)
    return found


def test_public_interface_is_as_pinned():
    """An addition is recorded in interface.json. Nothing in that file may change or go."""
    assert interface() == json.loads((STORED / "interface.json").read_text())


def assert_lacks_only_the_newer_term(summary, x):
    fresh = hd.summarize(x, groups=GROUPS)
    for test, method in [(hd.diagonal_test, "srivastava"), (hd.sphericity_test, "u_statistic")]:
        old, new = (test(s, method=method, groups=GROUPS) for s in (summary, fresh))
        assert old.pvalue == pytest.approx(new.pvalue)
    with pytest.raises(hd.InputError, match=r"hd\.summarize\(data, groups=groups\)"):
        hd.diagonal_test(summary, method="u_statistic", groups=GROUPS)
    assert hd.diagonal_test(fresh, method="u_statistic", groups=GROUPS).method == "u_statistic"


def test_summary_of_version_1_opens_whole():
    x, summary = stored_data(60), hd.load_summary(STORED / "summary-1.zarr")
    np.testing.assert_allclose(summary.gram, (x - x.mean(0)) @ (x - x.mean(0)).T, atol=1e-12)
    assert summary.n_features == 60
    assert summary.samples.values.tolist() == [f"S-{number}" for number in range(8)]
    assert summary.samples["group"].values.tolist() == GROUPS
    assert summary.audit.orientation == "samples along 'sample', by its name"
    for structure in stored_structures(60):
        stored = hd.structure_test(summary, structure, groups="group")
        assert stored.statistic == pytest.approx(
            hd.structure_test(x, structure, groups=GROUPS).statistic
        )
    result = hd.identity_test(summary, method="srivastava", groups=GROUPS, kurtosis="estimate")
    second, fourth = (np.mean([stats.kstat(x[g::2], k, axis=0) for g in (0, 1)]) for k in (2, 4))
    assert result.estimates["kurtosis"] == pytest.approx(fourth / second**2)
    np.testing.assert_allclose(uncentred_gram(summary), x @ x.T)
    assert_lacks_only_the_newer_term(summary, x)


def test_labelled_structures_find_their_terms_under_the_keys_of_version_1(tmp_path):
    values, dims = stored_data(60).reshape(8, 6, 10), ("time", "lat", "lon")
    data = xr.DataArray(values, {"lat": np.arange(6) * 10.0}, dims)
    band = xr.DataArray(np.arange(6) // 3 + 1, {"lat": data["lat"]})
    full = hd.Known(np.eye(60) * 2 + 0.5)
    hd.load_summary(STORED / "summary-1-labelled.zarr").save(tmp_path / "saved anew")
    for path in (STORED / "summary-1-labelled.zarr", tmp_path / "saved anew"):
        for structure in (hd.Blocks(band), hd.Known(band), hd.Subspaces([band]), full):
            expected = hd.structure_test(data, structure).statistic
            assert hd.structure_test(path, structure).statistic == pytest.approx(expected)


def test_a_summary_of_version_1_knows_its_groups_and_does_not_add_to_itself():
    summary = hd.load_summary(STORED / "summary-1.zarr")
    assert summary._design.codes.tolist() == [0, 1] * 4
    with pytest.raises(hd.InputError, match="same features"):
        summary + summary


def test_a_checkpoint_of_version_1_is_checked_where_its_stamps_do_not_fit(tmp_path):
    x, options = stored_data(300_000), {"groups": GROUPS, "structures": stored_structures(300_000)}
    folder = shutil.copytree(STORED / "checkpoint-1", tmp_path / "checkpoint")
    np.save(tmp_path / "other.npy", x[:, ::-1])
    with pytest.raises(hd.InputError, match="other data"):
        hd.summarize(tmp_path / "other.npy", checkpoint=folder, **options)
    np.save(tmp_path / "same.npy", x)
    for _ in range(2):  # the second finds what the first has saved in the newest version
        resumed = hd.summarize(tmp_path / "same.npy", checkpoint=folder, **options)
        np.testing.assert_allclose(resumed.gram, hd.summarize(x).gram, 1e-11)


def test_checkpoint_of_version_1_is_resumed(tmp_path, monkeypatch):
    x, structures = stored_data(300_000), stored_structures(300_000)
    whole = hd.summarize(x, groups=GROUPS, structures=structures)
    slabs, reduce_slab = [], tasks.reduce_slab
    monkeypatch.setattr(tasks, "reduce_slab", lambda *args: slabs.append(1) or reduce_slab(*args))

    folder = shutil.copytree(STORED / "checkpoint-1", tmp_path / "checkpoint")
    resumed = hd.summarize(x, groups=GROUPS, structures=structures, checkpoint=folder)
    assert len(slabs) == 2  # of ten
    np.testing.assert_allclose(resumed.gram, whole.gram, 1e-11)
    for structure in structures:
        one, other = (hd.structure_test(s, structure, groups=GROUPS) for s in (resumed, whole))
        assert one.statistic == pytest.approx(other.statistic, 1e-6)
    assert_lacks_only_the_newer_term(resumed, x)
    again = hd.summarize(x, groups=GROUPS, structures=structures, checkpoint=folder)
    assert_lacks_only_the_newer_term(again, x)


def test_converted_store_of_version_1_is_read():
    summary = hd.summarize(STORED / "converted-1.zarr", groups="group")
    np.testing.assert_allclose(
        summary.gram, hd.load_summary(STORED / "summary-1.zarr").gram, atol=1e-12
    )


def assert_holds_every_term(summary, x):
    structures = stored_structures(x.shape[1])
    fresh = hd.summarize(x, design=SHEET, structures=structures, **ADJUSTED)
    np.testing.assert_allclose(uncentred_gram(summary), x @ x.T)
    tests = [partial(hd.structure_test, structure=own, groups="group") for own in structures]
    for method in ("u_statistic", "srivastava"):
        for options in (ADJUSTED, {"groups": "group"}):
            tests.append(partial(hd.diagonal_test, method=method, **options))
    for test in tests:
        assert test(summary).pvalue == pytest.approx(test(fresh).pvalue, 1e-6)
    with pytest.raises(hd.InputError, match="same features"):
        summary + hd.summarize(x[:, ::-1], weights=np.full(x.shape[1], 2))


def test_summary_of_version_2_opens_whole():
    x, summary = stored_data(60), hd.load_summary(STORED / "summary-2.zarr")
    assert_holds_every_term(summary, x)
    assert summary._design.dof == 5
    estimate = hd.anova(summary, "group").effects("group", x)["estimate"]
    np.testing.assert_allclose(estimate, x[::2].mean(axis=0) - x[1::2].mean(axis=0))


def test_an_averaged_summary_of_version_2_finds_its_data():
    x, loaded = stored_data(60), hd.pca(STORED / "summary-2-averaged.zarr", 1)
    logs = np.log(x + 1) - np.log(x + 1).mean(axis=1, keepdims=True)
    expected = hd.pca((logs[::2] + logs[1::2]) / 2, 1).components
    np.testing.assert_allclose(loaded.components_from(x), expected)


def test_checkpoint_of_version_2_is_resumed(tmp_path, monkeypatch):
    x, slabs, reduce_slab = stored_data(300_000), [], tasks.reduce_slab
    folder = shutil.copytree(STORED / "checkpoint-2", tmp_path / "checkpoint")
    with monkeypatch.context() as patch:
        patch.setattr(tasks, "reduce_slab", lambda *args: slabs.append(1) or reduce_slab(*args))
        options = {"design": SHEET, "structures": stored_structures(300_000), **ADJUSTED}
        resumed = hd.summarize(x, checkpoint=folder, **options)
    assert len(slabs) == 2  # of ten
    assert_holds_every_term(resumed, x)
