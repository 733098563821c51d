import gzip
import io

import h5py
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from sklearn.datasets import dump_svmlight_file, load_svmlight_file

from pyml import InputError
from pyml.fitting import load_xy
from pyml.io.data import ReadOptions, libsvm

X = np.random.default_rng(0).standard_normal((30, 3))
Y = np.arange(30) % 3


@pytest.mark.parametrize("name", ["heart_scale", "mushrooms", "w8a", "dna.scale"])
def test_libsvm_reference_files_equal_scikit_learns_reading(name, data_dir):
    ours, codes = load_xy(data_dir / "libsvm" / name)
    theirs, labels = load_svmlight_file(data_dir / "libsvm" / name)
    assert ours.shape == theirs.shape
    assert (ours != theirs).nnz == 0
    assert np.array_equal(codes, np.unique(labels, return_inverse=True)[1])


@given(st.integers(0, 2**32), st.booleans(), st.integers(1, 200))
def test_libsvm_round_trip_in_chunks_of_any_size(tmp_path_factory, seed, zero_based, chunk):
    rng = np.random.default_rng(seed)
    dense = (
        rng.standard_normal((12, 5)) * 10.0 ** rng.integers(-30, 30, (12, 5)) * (rng.random((12, 5)) < 0.4)
    )
    dense[0] = 1
    path = tmp_path_factory.mktemp("libsvm") / "data"
    dump_svmlight_file(
        dense, np.arange(12) % 2 * 5, str(path), zero_based=zero_based, comment="a: b", query_id=Y[:12]
    )
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(libsvm, "_CHUNK", chunk)
        ours, codes = load_xy(path)
    assert np.array_equal(ours.toarray(), load_svmlight_file(path)[0].toarray())
    assert codes.tolist() == [0, 1] * 6


def test_libsvm_as_people_write_it(load):
    content = (
        "\ufeff# made by hand\r\n+1 qid:3 3:1.5  1:2 # note: x\r\n\r\n-1\r\n  1.0\t2:-1e-2 \r\n-1 #\r\n#"
    )
    features, codes, _ = load(content)
    assert features.tolist() == [[2, 0, 1.5], [0, 0, 0], [0, -0.01, 0], [0, 0, 0]]
    assert codes.tolist() == [1, 0, 1, 0]
    assert load("spam 1:1\nham 2:1\n")[1].tolist() == [1, 0]
    assert load("10 1:1\n9 2:1\n", index_base=0, width=4)[0].tolist() == [[0, 1, 0, 0], [0, 0, 1, 0]]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("1 2:x", "'2:x' is not index:value"),
        ("1 2:", "not index:value"),
        ("1 :2", "not index:value"),
        ("1 2", "not index:value"),
        ("1 2:1:1", "not index:value"),
        ("1 1.5:1", "not index:value"),
        ("1 2:0,5", "not index:value"),
        ("1 ::L1", "not index:value"),
        ("1 2:nan", "not finite"),
        ("1 2:1e999", "not finite"),
        ("2:1 3:1", "label is missing"),
        ("oops", "'oops' is not a number"),
        ("1,2 2:1", "several labels"),
        ("1 -2:1", "below the first index"),
        ("1 2:1 1:1 2:3", "index 2 occurs twice"),
        ("1 999999999:1", "absurd.*--width"),
        ("1 " + "9" * 30 + ":1", "absurd"),
    ],
)
def test_a_bad_libsvm_line_is_named(line, message, load):
    with pytest.raises(InputError, match=f"line 5: .*{message}"):
        load(f"# comment\n1 1:1\n\n0 2:1\n{line}\n0 1:2\n")


def npz(save=np.savez, **arrays):
    buffer = io.BytesIO()
    save(buffer, **arrays)
    return buffer.getvalue()


def hdf5(options=None, **arrays):
    buffer = io.BytesIO()
    with h5py.File(buffer, "w") as file:
        for name, array in arrays.items():
            file.create_dataset(name, data=array, **options or {})
    return buffer.getvalue()


def npy(array):
    buffer = io.BytesIO()
    np.save(buffer, array)
    return buffer.getvalue()


CSR = sp.csr_array(X)
ARRAYS = {
    "npz": (npz(X=X, y=Y), {}),
    "npz with no names": (npz(arr_0=np.asfortranarray(X), arr_1=Y[:, None]), {}),
    "compressed npz": (npz(np.savez_compressed, data=X.astype(">f8"), target=Y.astype(str)), {}),
    "npz of columns": (npz(a=X[:, 0], b=X[:, 1], c=X[:, 2], kind=Y), {"target": "kind"}),
    "sparse npz": (
        npz(data=CSR.data, indices=CSR.indices, indptr=CSR.indptr, shape=X.shape, format=b"csr", y=Y),
        {},
    ),
    "npy": (npy(np.c_[Y, X]), {"target": "1"}),
    "records": (npy(np.rec.fromarrays([*X.T, Y], names="a,b,c,y")), {}),
    "hdf5": (hdf5(X=X, y=Y), {}),
    "gzipped hdf5": (gzip.compress(hdf5(X=X, y=Y.astype("S"))), {}),
    "chunked hdf5": (
        hdf5({"compression": "gzip"}, X=X, labels=Y.astype("S").astype(h5py.string_dtype())),
        {},
    ),
    "hdf5 groups": (
        hdf5(**{"a/X": X, "a/y": Y, "b/X": -X, "b/y": -Y}),
        {"features": "a/X", "target": "/a/y"},
    ),
}


@pytest.mark.parametrize("form", ARRAYS)
def test_array_files(form, load):
    content, options = ARRAYS[form]
    features, codes, _ = load(content, **options)
    assert np.array_equal(features, X)
    assert np.array_equal(codes, Y)


def test_folders_of_npy_and_of_parquet_files(tmp_path, shop, shop_xy):
    (tmp_path / "arrays").mkdir()
    np.save(tmp_path / "arrays/X.npy", X)
    np.save(tmp_path / "arrays/y.npy", Y)
    assert np.array_equal(load_xy(tmp_path / "arrays")[0], X)

    (tmp_path / "parts").mkdir()
    (tmp_path / "parts/_SUCCESS").touch()
    for k in range(12):
        shop[10 * k : 10 * k + 10].to_parquet(tmp_path / f"parts/part.{k}.parquet", index=True)
    np.testing.assert_allclose(load_xy(tmp_path / "parts", ReadOptions(target="bought"))[0], shop_xy[0])

    shop.to_parquet(tmp_path / "hive", partition_cols=["bought"])
    assert load_xy(tmp_path / "hive", ReadOptions(target="bought"))[1].tolist() == sorted(shop_xy[1])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (npz(X=X, y=Y.astype(object)), "only pickle can read"),
        (npz(X=X, y=Y[1:]), "each of 30 rows"),
        (npz(X=X), "no labels.*--target"),
        (npz(a=X, b=X, y=Y), "'a', 'b'.*--features"),
        (npz(X=X, a=Y, b=Y), "'a', 'b'.*--target"),
        (npz(X=X + 1j, y=Y), "real numbers"),
        (npz(X=np.where(X[4, 1] == X, np.nan, X), y=Y), "row 5: a feature is NaN"),
        (npz(X=X, y=Y)[:-30], "truncated"),
        (npz(X=X, y=Y).replace(X[9].tobytes(), X[8].tobytes()), "damaged"),
        (npy(X)[:-30], "truncated"),
        (hdf5(X=X, y=Y)[:-30], "truncated"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_array_file_is_refused(content, message, load):
    with pytest.raises(InputError, match=message):
        load(content)


def test_regression_targets_stay_numbers(write):
    assert load_xy(write("1.5 1:1\n-2 1:3\n"), regression=True)[1].tolist() == [1.5, -2]
    assert load_xy(write("x;y\n1;1,5\n3;-2\n"), regression=True)[1].tolist() == [1.5, -2]
