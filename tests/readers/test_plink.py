"""PLINK filesets, written here bit by bit, and compared with plink2."""

import shlex
import shutil
import subprocess
import tracemalloc

import bed_reader
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import hdcov_dask as hd
from hdcov_dask.matrix import features, grids
from hdcov_dask.readers import open_matrix, plink
from tests.inputs import check, refused

N, P = 62, 600
NAMES = [f"{number:03}" for number in range(N)]
POPULATION = np.arange(N) % 3
needs_plink2 = pytest.mark.skipif(not shutil.which("plink2"), reason="plink2 is not installed")


def dosages(seed=0):
    rng = np.random.default_rng(seed)
    shifts = rng.normal(size=(3, P)) * np.c_[[0.2, 0.1, 0.03]]
    return rng.binomial(2, np.clip(0.5 + shifts[POPULATION], 0.05, 0.95)).astype(float)


def fileset(stem, calls, names=NAMES, chromosome=1, first=0, alleles="A\tG"):
    """Two bits a call, lowest first: 00 is two of the first allele, 01 missing, 10 one, 11 none."""
    codes = np.where(np.isnan(calls), 1, np.array([3, 2, 0])[np.nan_to_num(calls).astype(int)])
    padded = np.pad(codes.T, [(0, 0), (0, -len(calls) % 4)]).reshape(-1, 4)
    stem.with_suffix(".bed").write_bytes(
        b"\x6c\x1b\x01" + bytes((padded @ [1, 4, 16, 64]).tolist())
    )
    people = [f"F{at} {name} 0 0 {at % 3} {at % 2 + 1}\n" for at, name in enumerate(names)]
    stem.with_suffix(".fam").write_text("".join(people))
    numbers = range(first, first + calls.shape[1])
    variants = [f"{chromosome}\trs{at}\t0\t{100 * at + 1}\t{alleles}\n" for at in numbers]
    stem.with_suffix(".bim").write_text("".join(variants))
    return stem.with_suffix(".bed")


def chromosomes(folder, x):
    for name, start, stop in [(1, 0, 250), (2, 250, 500), ("X", 500, P)]:
        fileset(folder / f"chr{name}", x[:, start:stop], chromosome=name, first=start)
    return folder / "chr*.bed"


def plink2(*arguments):
    subprocess.run(
        ["plink2", "--threads", "1", "--memory", "640", *map(str, arguments)],
        check=True,
        capture_output=True,
    )


def test_calls_and_the_columns_of_the_fam(tmp_path):
    samples = check(fileset(tmp_path / "a", dosages()), dosages(), groups="PHENOTYPE").samples
    assert samples.values.tolist() == NAMES
    assert samples["FID"].values.tolist() == [f"F{at}" for at in range(N)]
    np.testing.assert_array_equal(samples["SEX"][:4], [np.nan, 1, 2, np.nan])
    np.testing.assert_array_equal(samples["PHENOTYPE"][:4], [1, 2, 1, 2])


@pytest.mark.parametrize(
    ("given", "meant"),
    [("1 2 0 -9", [1, 2, np.nan, np.nan]), ("0 1.5 2 -9", [0, 1.5, 2, np.nan])],
)
def test_phenotypes_and_names_that_repeat(tmp_path, given, meant):
    path = fileset(tmp_path / "a", dosages()[:4], NAMES[:4])
    lines = [f"F{at}\tNA 0 0 1 {value}\r\n" for at, value in enumerate(given.split())]
    path.with_suffix(".fam").write_text("".join(lines))
    with pytest.warns(hd.AssumptionWarning, match="constant|same value"):
        samples = hd.summarize(path).samples
    assert samples.values.tolist() == ["F0_NA", "F1_NA", "F2_NA", "F3_NA"]
    np.testing.assert_array_equal(samples["PHENOTYPE"], meant)


def test_missing_calls(tmp_path):
    x = dosages()
    x[61, 7] = np.nan
    path = fileset(tmp_path / "a", x)
    refused("'061' is missing .*variant='rs7', chromosome='1', position=701", path)
    check(path, np.delete(x, 7, axis=1), nan_policy="omit")
    check(path, x[:61], drop_samples="061")
    hd.convert(path, tmp_path / "a.zarr")
    stored = xr.open_zarr(tmp_path / "a.zarr")["data"]
    np.testing.assert_array_equal(stored, x)
    assert stored["variant"].values[-1] == "rs599"


@pytest.fixture(params=["loaded", "lazy"])
def labels(request, monkeypatch):
    """Treat the labels as those of a few variants, and as those of very many."""
    if request.param == "lazy":
        monkeypatch.setattr(plink, "BLOCK_BYTES", 2000)
        for module in (features, grids):
            monkeypatch.setattr(module, "LONGEST_LOADED", 100)
    return request.param


def test_chromosomes_and_their_labels(tmp_path, labels):
    x = dosages()
    x[:, 555] = 2 * (np.arange(N) % 2)
    x[0, 555] = 1
    files = chromosomes(tmp_path, x)
    fileset(tmp_path / "chr2", x[::-1, 250:500], NAMES[::-1], 2, 250)
    (tmp_path / "chr2.fam").write_text(
        "".join((tmp_path / "chr1.fam").read_text().splitlines(True)[::-1])
    )
    summary = check(files, x)
    found = hd.pca(summary, n_components=2)
    assert (found.components["position"].chunks is not None) == (labels == "lazy")
    found.save_components(tmp_path / "maps.zarr")
    for maps in (found.components, xr.open_zarr(tmp_path / "maps.zarr")["components"]):
        np.testing.assert_allclose(maps, hd.pca(x, n_components=2).components)
        assert maps["variant"].values.tolist() == [f"rs{at}" for at in range(P)]
        assert maps["chromosome"].values[[0, 250, 500]].tolist() == ["1", "2", "X"]
    best = hd.anova(summary, "PHENOTYPE", n_resamples=19, rng=0).top("PHENOTYPE").reset_index()
    assert best.loc[0, ["variant", "chromosome", "position"]].tolist() == ["rs555", "X", 55501]


def test_batches_and_new_samples_must_count_the_same_allele(tmp_path):
    x = dosages()
    old, new = (
        fileset(tmp_path / "a", x[:50], NAMES[:50]),
        fileset(tmp_path / "b", x[50:], NAMES[50:]),
    )
    check([old, new], x)
    fitted = hd.pca(old, n_components=2)
    np.testing.assert_allclose(fitted.transform(new), hd.pca(x[:50], 2).transform(x[50:]))
    fileset(tmp_path / "b", 2 - x[50:], NAMES[50:], alleles="G\tA")
    with pytest.raises(hd.InputError, match="'allele_1'"):
        fitted.transform(new)
    refused("split the samples", [old, new])
    refused("'allele_1'", [old, new], sample_dim=["file", "sample"])


def test_memory_holds_no_bim(tmp_path, monkeypatch):
    p, rng = 1_200_000, np.random.default_rng(0)
    path = fileset(tmp_path / "a", dosages()[:24], NAMES[:24])
    hd.summarize(path)  # compiles the kernels
    calls = rng.choice([0b00101110, 0b11100010, 0b10110011, 0b00111011], 6 * p).astype("u1")
    path.write_bytes(b"\x6c\x1b\x01" + calls.tobytes())
    path.with_suffix(".bim").write_bytes(b"22\trs123456789\t0\t123456789\tA\tG\n" * p)
    monkeypatch.setattr(plink, "BLOCK_BYTES", 2**19)
    tracemalloc.start()
    try:
        with pytest.warns(hd.AssumptionWarning):  # of the few patterns
            maps = hd.pca(hd.summarize(path, memory_limit="16 MB"), n_components=1).components
        assert maps["position"][-1] == 123456789
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 16e6 < path.with_suffix(".bim").stat().st_size / 2


@needs_plink2
def test_components_agree_with_plink2(tmp_path):
    x = dosages()
    path = fileset(tmp_path / "a", x)
    plink2("--bfile", tmp_path / "a", "--pca", 2, "--out", tmp_path / "a")
    vectors = pd.read_csv(tmp_path / "a.eigenvec", sep="\t")[["PC1", "PC2"]].to_numpy()
    values = np.loadtxt(tmp_path / "a.eigenval")

    def agreement(**options):
        found = hd.pca(hd.summarize(path, **options), n_components=2, method="conventional")
        scores = found.scores.to_numpy()
        cosines = np.abs((scores * vectors).sum(axis=0)) / np.linalg.norm(scores, axis=0)
        return cosines, found.eigenvalues.to_numpy() * (N - 1) / P

    assert agreement(standardize=True)[0].min() > 0.99
    frequency = x.mean(axis=0) / 2
    cosines, eigenvalues = agreement(weights=(2 * frequency * (1 - frequency)) ** -0.5)
    np.testing.assert_allclose([*cosines, *eigenvalues], [1, 1, *values], rtol=1e-5)


@needs_plink2
def test_what_plink2_writes_and_the_advice_for_its_own_format(tmp_path):
    x = dosages()
    x[3, 5] = np.nan
    fileset(tmp_path / "a", x)
    plink2("--bfile", tmp_path / "a", "--make-pgen", "--out", tmp_path / "b c")
    plink2(*shlex.split(str(refused("not read", tmp_path / "b c.pgen")).partition(": plink2")[2]))
    check(tmp_path / "b c.bed", np.delete(x, 5, axis=1), nan_policy="omit")


@pytest.mark.parametrize("name", ["a.vcf", "a.vcf.gz", "a.bcf"])
def test_a_vcf_gets_the_command_that_converts_it(tmp_path, monkeypatch, name):
    monkeypatch.chdir(tmp_path)
    (tmp_path / name).touch()
    refused(f"bio2zarr.* vcf2zarr convert {name} a.vcz$", name)


def without_lines(count):
    return lambda content: b"".join(content.splitlines(True)[:-count])


DAMAGE = {
    "a cut .bed": (".bed", lambda content: content[:-16], "cut short"),
    "an empty .bed": (".bed", lambda content: b"", "does not start"),
    "intervals": (".bed", lambda content: b"chr1\t5\t9\n", "genomic intervals"),
    "by sample": (".bed", lambda content: b"\x6c\x1b\x00" + content[3:], "--make-bed"),
    "a short .bim": (".bim", without_lines(1), "599 variants"),
    "a cut .bim": (".bim", lambda content: content[:-3], "six columns"),
    "an empty .bim": (".bim", lambda content: b"", "is empty"),
    "a short .fam": (".fam", without_lines(4), "58 samples"),
    "one sample less": (".fam", without_lines(1), "more than the 61 samples"),
    "a cut .fam": (".fam", lambda content: content[:-3], "six columns"),
    "an empty .fam": (".fam", lambda content: b"", "a.fam is damaged"),
}


@pytest.mark.parametrize("kind", DAMAGE)
def test_damage(tmp_path, kind):
    path, (suffix, change, message) = fileset(tmp_path / "a", dosages()), DAMAGE[kind]
    path.with_suffix(suffix).write_bytes(change(path.with_suffix(suffix).read_bytes()))
    refused(message, path)


def test_what_is_absent(tmp_path):
    path = fileset(tmp_path / "a", dosages())
    refused("Pass the calls that it labels: .*a.bed", path.with_suffix(".bim"))
    path.with_suffix(".fam").unlink()
    refused("needs a.fam beside it", path)


@pytest.mark.parametrize("n", [4, 5, 6, 7, 61])
def test_calls_are_those_of_bed_reader(tmp_path, n):
    calls = np.where(np.random.default_rng(1).random((n, P)) < 0.1, np.nan, dosages()[:n])
    bed_reader.to_bed(path := tmp_path / "a.bed", calls)
    (field,) = open_matrix(path, hd.ReadOptions()).fields
    np.testing.assert_array_equal(field.peek(P), bed_reader.open_bed(path).read())
