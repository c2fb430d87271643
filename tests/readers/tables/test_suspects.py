"""Numbers that are neither a sample nor a feature are found, and true samples are left in peace."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import hdcov_dask as hd
from hdcov_dask.readers import tables
from hdcov_dask.readers.tables import files
from tests.tables import matrix, read, write

N, P = 8, 200
WORDS = ["ash", "birch", "cedar", "elm", "fir", "hazel", "larch", "oak", "pine", "rowan", "yew"]
WORDS += [f"{word}wood" for word in WORDS]


def counts(rng, n=N, p=P, depths=10, level=4):
    means = np.outer(np.geomspace(1, depths, n), np.exp(rng.normal(level, 2, p)))
    return rng.poisson(means * rng.gamma(8, 1 / 8, (n, p)))


def logs(rng, n=N, p=P):
    return (rng.normal(22, 2, p) + rng.normal(0, 0.7, (n, p))).round(3)


def with_gaps(rng, n=N, p=P):
    values = logs(rng, n, p) + rng.normal(0, 0.7, (n, 1))
    return np.where(values + rng.normal(size=(n, p)) < 21, np.nan, values)


def genotypes(rng, n=N, p=P):
    return rng.binomial(2, rng.beta(0.5, 1.5, p), (n, p))


def half(n):
    return (np.arange(n) >= n // 2)[:, None]


def few(n):
    return (np.arange(n) < 3)[:, None]


def noise(rng, n=N, p=P):
    return rng.normal(size=(n, p))


SAMPLES = {
    "counts of tenfold depths": counts,
    "counts of hundredfold depths": lambda r, n, p: counts(r, n, p, 100),
    "sparse counts": lambda r, n, p: counts(r, n, p, level=-3),
    "log counts": lambda r, n, p: np.log2(counts(r, n, p, level=1) + 1),
    "proportions": lambda r, n, p: (x := counts(r, n, p)) / x.sum(axis=1, keepdims=True),
    "intensities": lambda r, n, p: 2 ** with_gaps(r, n, p),
    "log intensities with gaps": with_gaps,
    "zeros for gaps": lambda r, n, p: np.nan_to_num(with_gaps(r, n, p)),
    "genotypes": genotypes,
    "some imputed": lambda r, n, p: abs(genotypes(r, n, p) - half(n) * r.random((n, p)) / 9),
    "betas": lambda r, n, p: r.beta(20 * (m := r.beta(0.4, 0.4, p)) + 1, 21 - 20 * m, (n, p)),
    "noise": noise,
    "heavy tails": lambda r, n, p: r.standard_t(2, (n, p)),
    "a spike": lambda r, n, p: noise(r, n, p) + 3 * np.outer(r.normal(size=n), r.normal(size=p)),
    "half shifted": lambda r, n, p: noise(r, n, p) + 5 * half(n),
    "a few shifted": lambda r, n, p: noise(r, n, p) + 5 * few(n),
    "shifted feature by feature": lambda r, n, p: noise(r, n, p) + ~few(n) * r.normal(0, 3, p),
    "two tissues": lambda r, n, p: np.where(few(n), counts(r, n, p), counts(r, n, p)),
    "unequal variances": lambda r, n, p: noise(r, n, p) * (1 + 4 * half(n)),
}
NAMES = {
    "numbered": lambda n: [f"S{i}" for i in range(n)],
    "cell types": lambda n: [f"{kind}_{i}" for kind in ("alpha", "beta") for i in range(n // 2)],
    "words": lambda n: WORDS[:n],
    "arms": lambda n: [f"ER_{'neg' if 2 * i < n else 'pos'}_{i % (n // 2)}" for i in range(n)],
}


def table_of(values, names=None):
    names = names or NAMES["numbered"](len(values))
    return pd.DataFrame(
        values.T, pd.Index([f"g{j}" for j in range(values.shape[1])], name="id"), names
    )


def read_columns(table, **options):
    return read(table, sample_dim="columns", **options)


@pytest.mark.parametrize("kind", SAMPLES)
def test_true_samples_draw_no_warning(kind):
    rng = np.random.default_rng(0)
    for n, p in [(8, 60), (20, 2000)]:
        for names in NAMES.values():
            values = SAMPLES[kind](rng, n, p)
            np.testing.assert_array_equal(matrix(read_columns(table_of(values, names(n)))), values)


def test_real_expression_data_draws_no_warning(reference, expression):
    frames = [data.to_pandas() for data in expression.values()]
    frames.append(pd.read_csv(reference / "data" / "all.tsv.gz", sep="\t", index_col=0).T)
    for frame in frames:
        for own in (frame, frame[:6], frame[-12:], np.log2(frame.clip(1))):
            assert matrix(read(own)).shape == own.shape


ANNOTATIONS = {
    "lengths": lambda r, p: np.exp(r.normal(7.5, 0.7, p)).astype(int),
    "peptides": lambda r, p: r.geometric(0.2, p),
    "masses": lambda r, p: r.uniform(100, 900, p).round(4),
    "times": lambda r, p: r.uniform(0.5, 15, p).round(2),
    "p-values": lambda r, p: r.random(p),
    "positions": lambda r, p: np.sort(r.integers(1e8, size=p)),
    "fold changes": lambda r, p: r.normal(size=p),
}


@pytest.mark.parametrize("kind", ANNOTATIONS)
@pytest.mark.parametrize("data", [counts, with_gaps, genotypes])
def test_an_annotation_is_known_by_its_values(kind, data):
    rng = np.random.default_rng(0)
    for position, title in [(0, "Wert"), (5, "S99")]:
        table = table_of(data(rng))
        table.insert(position, title, ANNOTATIONS[kind](rng, P))
        for own, side in [(table, "columns"), (table.T, "rows")]:
            with pytest.warns(hd.AssumptionWarning, match=rf"drop_samples=\['{title}'\]"):
                read(own, sample_dim=side)


@pytest.mark.parametrize("reduce", [np.mean, np.sum])
def test_a_mean_or_sum_of_the_samples_is_known_by_its_values(reduce):
    table = table_of(values := logs(np.random.default_rng(0)))
    with pytest.warns(hd.AssumptionWarning, match=r"drop_samples=\['Alle'\]"):
        read_columns(table.assign(Alle=reduce(values, axis=0).round(3)))


VALUES = logs(np.random.default_rng(1))
CLEAN = table_of(VALUES)


def annotated(**kinds):
    rng = np.random.default_rng(2)
    return CLEAN.assign(**{title: ANNOTATIONS[kind](rng, P) for title, kind in kinds.items()})


def beside_each(title, make):
    pairs = [(CLEAN[name], make(CLEAN[name]).rename(title.format(name))) for name in CLEAN]
    return pd.concat([column for pair in pairs for column in pair], axis=1)


def pvalues(column):
    return pd.Series(np.random.default_rng(int(column.name[1:])).random(P) / 100, column.index)


def with_rows(*names, at=77):
    rows = pd.DataFrame(np.arange(len(names) * N).reshape(-1, N) + 1e6, names, CLEAN.columns)
    return pd.concat([CLEAN[:at], rows, CLEAN[at:]]).rename_axis("id")


def lists(mark):
    return [mark.join(map(str, range(j, j + 1 + j % 40))) for j in range(P)]


CHROMOSOMES = [str(1 + j // 9) for j in range(P - 5)] + ["X", "X", "X", "Y", "MT"]
KNOWN = {
    "proteins": annotated(**{"# Unique Peptides": "peptides", "MW [kDa]": "masses"}),
    "peaks": annotated(**{"Average Mz": "masses", "RT [min]": "times"}),
    "loci": annotated(start="positions", end="positions", gene_length="lengths"),
    "one title for all p-values": beside_each("p-value", pvalues),
    "a title for each": beside_each("{}.Detection Pval", pvalues),
    "titled chromosomes": CLEAN.assign(Chromosome=["2L", "4"] * (P // 2)),
    "untitled chromosomes": CLEAN.assign(LG=CHROMOSOMES),
    "lists": CLEAN.assign(evidence=lists(";"), blocks=lists("|")),
    "even lists": CLEAN.assign(evidence=";".join("123456789" * 3)),
    "HTSeq": with_rows("__no_feature", "__ambiguous", "__too_low_aQual", "__other"),
    "old HTSeq": with_rows("no_feature", "ambiguous", "alignment_not_unique", at=P),
    "STAR": with_rows("N_unmapped", "N_noFeature", at=0),
    "DEXSeq through R": with_rows("X_ambiguous_readpair_position", "X_empty", "X_lowaqual"),
}


def assert_is_clean(summary):
    centred = VALUES - VALUES.mean(axis=0)
    np.testing.assert_allclose(summary.gram, centred @ centred.T, atol=1e-9)
    assert summary.n_features == P


@pytest.mark.parametrize("kind", KNOWN)
def test_what_title_and_values_agree_on_is_set_aside(tmp_path, monkeypatch, kind):
    monkeypatch.setattr(files, "PIECE", 4000)
    monkeypatch.setattr(tables, "CHUNK_CELLS", 700)
    table = KNOWN[kind]
    sources = [write(tmp_path, table.to_csv(sep="\t")), write(tmp_path, table.to_csv(), "b.csv")]
    if table.columns.is_unique:
        table.to_parquet(tmp_path / "a.parquet")
        sources.append(tmp_path / "a.parquet")
    if (table.dtypes != "str").all() and (table.dtypes != "object").all():
        sources += [write(tmp_path, table.T.rename_axis("id").to_csv(), "wide.csv"), table.T]
    for source in sources:
        np.testing.assert_array_equal(matrix(read(source)), VALUES)
    assert_is_clean(hd.summarize(table, sample_dim="columns"))


def test_what_is_set_aside_labels_the_other_side_and_is_converted(tmp_path):
    table = annotated(length="lengths")
    table.loc["N_unmapped"] = [*range(N), 0]
    note = hd.convert(write(tmp_path, table.to_csv()), tmp_path / "a.zarr")
    assert "taken as labels: 'N_unmapped', 'length'" in note
    assert_is_clean(hd.summarize(tmp_path / "a.zarr"))
    stored = xr.open_zarr(tmp_path / "a.zarr")
    np.testing.assert_array_equal(stored["length"], table["length"][:P])
    np.testing.assert_array_equal(stored["N_unmapped"], range(N))


@pytest.mark.parametrize(
    "choice",
    [
        {"drop_samples": ["length", "Wert"]},
        {"drop_samples": "W*"},
        {"samples": "S*"},
        {"samples": [True] * N + [False] * 2},
        {"samples": [True] * N + [False]},
    ],
    ids=str,
)
def test_what_is_dropped_draws_no_warning_now_or_in_a_second_pass(tmp_path, choice):
    path = write(tmp_path, annotated(Wert="masses", length="lengths").to_csv())
    summary = hd.summarize(path, **choice)
    assert_is_clean(summary)
    assert hd.pca(summary, 1).components_from(path).size == P


def test_a_sample_that_the_user_names_is_one():
    table = annotated(RT="times", Wert="masses")
    for given in ({"design": {"name": [*table]}}, {"samples": ["S*", "RT", "Wert"]}):
        found = tables.read_table(table.T, hd.ReadOptions(**given))
        assert [*found.data["sample"].values] == [*table]


def test_a_title_alone_removes_nothing():
    with pytest.warns(hd.AssumptionWarning, match="'RT' may be no sample"):
        found = read_columns(CLEAN.rename(columns={"S3": "RT"}))
    np.testing.assert_array_equal(matrix(found), VALUES)
    words = CLEAN.rename({"g50": "total", "g51": "_id", "g52": "ambiguous", "g53": "N_acetyl"})
    np.testing.assert_array_equal(matrix(read_columns(words)), VALUES)


def jittered(column):
    return column + np.random.default_rng(int(column.name[1:])).normal(0, 0.3, P)


@pytest.mark.parametrize(
    ("title", "make", "pattern"),
    [
        ("iBAQ {}", lambda column: column[::-1].set_axis(column.index), "iBAQ *"),
        ("{}_zweit", jittered, "*_zweit"),
        ("Spektren [{}", lambda column: (column - 12).round(), "Spektren [[]*"),
    ],
    ids=["by title", "by pairs", "by kind"],
)
def test_a_second_measure_is_named_with_the_first(title, make, pattern):
    table = beside_each(title, make)
    with pytest.warns(hd.AssumptionWarning, match="different measures") as caught:
        read_columns(table)
    (message,) = (str(own.message) for own in caught)
    first, second = message.split("'")[1:4:2]
    assert first == pattern
    assert_is_clean(hd.summarize(table.T, samples=second))


@pytest.mark.parametrize("title", ["{}_post", "{} rep2", "{}.b"])
def test_paired_samples_are_no_second_measure(title):
    assert matrix(read_columns(beside_each(title, jittered))).shape == (2 * N, P)


def test_an_unknown_title_beside_each_sample_is_named_once(tmp_path):
    with pytest.warns(hd.AssumptionWarning, match=r"drop_samples=\['Fehler'\]") as caught:
        read(write(tmp_path, beside_each("Fehler", pvalues).to_csv()))
    assert len(caught) == 1


def test_a_repeated_name_warns(tmp_path):
    path = write(tmp_path, CLEAN.rename(columns={"S3": "S2"}).to_csv())
    with pytest.warns(hd.AssumptionWarning, match="Several samples have the name 'S2'"):
        np.testing.assert_array_equal(matrix(read(path)), VALUES)


@pytest.mark.parametrize("name", ["a.raw", "a.txt"])
@pytest.mark.parametrize(
    "ids", [["007", *"bcdefgh"], ["1", "2"] * 4], ids=["distinct", "by family"]
)
def test_plink_dosages_are_rows_whatever_the_shape(tmp_path, name, ids):
    dosages = genotypes(np.random.default_rng(0), p=5)
    families, sexes = np.arange(N) // 2, [1, 2] * 4
    pedigree = {"FID": families, "IID": ids, "PAT": 0, "MAT": 0, "SEX": sexes}
    table = pd.DataFrame(pedigree).assign(PHENOTYPE=[-9, *np.arange(7) / 2])
    table[[f"rs{j}_A" for j in range(5)]] = dosages
    expected = ids if "007" in ids else [f"{f}_{i}" for f, i in zip(families, ids, strict=True)]
    for source in (write(tmp_path, table.to_csv(sep=" ", index=False), name), table):
        found = read(source)
        np.testing.assert_array_equal(matrix(found), dosages)
        assert [*found.data["sample"].values] == expected
        assert [*found.data["SEX"].values] == sexes
        np.testing.assert_array_equal(found.data["PHENOTYPE"], [np.nan, *np.arange(7) / 2])


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("protein_matrix.tsv", {}),
        ("peak_table.csv", {}),
        ("transcript_length.tsv", {}),
        ("betas_with_pvalues.txt", {}),
        ("two_measures.tsv", {"samples": "LFQ intensity *"}),
        ("id_lists.tsv", {}),
        ("chromosomes.tsv", {}),
        ("tallies_sorted.tsv", {}),
        ("exon_tallies.tsv", {}),
    ],
)
def test_reference_cases(reference, tmp_path, name, options):
    path = reference / "cases" / name
    clean = pd.read_csv(path.with_name("clean.tsv"), sep="\t", index_col=0).to_numpy()
    frame = pd.read_csv(path, sep="," if name.endswith("csv") else "\t", index_col=0)
    for source, side in [(path, None), (frame, "columns")]:
        hd.convert(source, tmp_path / "a.zarr", sample_dim=side, overwrite=True, **options)
        np.testing.assert_array_equal(xr.open_zarr(tmp_path / "a.zarr")["data"].T, clean)


def test_new_samples_lose_their_annotations_as_the_old_ones_did(tmp_path):
    table = annotated(length="lengths")
    summary = hd.summarize(write(tmp_path, table.to_csv()), drop_samples="S0")
    new = write(
        tmp_path, table.rename(columns=lambda name: name.replace("S", "T")).to_csv(), "b.csv"
    )
    result = hd.pca(summary, 1)
    np.testing.assert_allclose(result.transform(new), result.transform(VALUES))
