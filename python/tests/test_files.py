"""Tests `ferrot.read` on files written by other libraries."""

import gzip
import json
import pickle
import subprocess
import sys
import zipfile
from pathlib import Path

import ferrot
import h5py
import nibabel
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse
import tifffile
import trimesh
from file_samples import BALL, FRAME, KINDS, PIXELS, POINTS, VOLUME, WEIGHTS, hdf5
from PIL import Image, ImageOps

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
each_kind = pytest.mark.parametrize("kind", KINDS, ids=lambda kind: kind.__name__)


def refused(path, match, **options):
    """Checks that reading `path` raises a ValueError whose message matches the regular expression `match`."""
    with pytest.raises(ValueError, match=match):
        ferrot.read(path, **options)


@each_kind
def test_a_file_reads_as_it_was_written_and_the_same_in_gzip(kind, tmp_path):
    for sample in list(kind(tmp_path)):
        paths = [tmp_path / sample.name]
        if not sample.name.startswith("10x"):
            paths.append(tmp_path / f"{sample.name}.gz")
            paths[1].write_bytes(gzip.compress(paths[0].read_bytes()))
        for path in paths:
            found = ferrot.read(path, **sample.options)
            assert found.shape == sample.values.shape, path
            np.testing.assert_allclose(found, sample.values, 0, sample.tolerance, err_msg=path.name)
            for name, expected in sample.fields.items():
                if name == "weights":
                    np.testing.assert_allclose(found.weights, expected, 1e-6, err_msg=path.name)
                else:
                    assert np.array_equal(getattr(found, name), expected), (path, name)


@each_kind
def test_damaged_files_never_panic_abort_or_hang(kind, tmp_path):
    paths = [(tmp_path / sample.name, sample.options) for sample in kind(tmp_path)]
    files, copies = [(str(path), options) for path, options in paths if path.is_file()], 300
    command = [sys.executable, Path(__file__).with_name("damage.py"), "0", str(copies)]
    done = subprocess.run(command, input=json.dumps(files), capture_output=True, text=True, timeout=300)
    assert done.returncode == 0 and "panicked" not in done.stderr, (done.stderr, list(tmp_path.rglob("damaged-*")))
    assert copies * len(files) / 10 < int(done.stdout) < copies * len(files)


@each_kind
def test_a_binary_file_that_is_cut_short_is_refused(kind, tmp_path):
    for sample in kind(tmp_path):
        path = tmp_path / sample.name
        if path.is_file() and path.suffix not in (".csv", ".obj", ".xyz"):
            cut = path.with_name(f"cut-{path.name}")
            cut.write_bytes(path.read_bytes()[: path.stat().st_size * 2 // 3])
            refused(cut, "cut-", **sample.options)


def test_area_weights_do_not_count_the_triangulation(tmp_path):
    finer = trimesh.Trimesh(*trimesh.remesh.subdivide(BALL.vertices, BALL.faces, np.arange(20)), process=False)
    finer.export(tmp_path / "finer.off")
    plain, weighted = (ferrot.read(tmp_path / "finer.off", area=area) for area in (False, True))
    thirds = np.bincount(finer.faces.ravel(), np.repeat(finer.area_faces, 3)) / 3
    np.testing.assert_allclose(weighted.weights, thirds / finer.area, 1e-6)
    assert np.abs(weighted.weights @ weighted.points).max() < 1e-7 < 0.05 < np.abs(plain.weights @ plain.points).max()


def test_a_volume_is_solved_and_saved_in_millimetres(tmp_path):
    for name, voxel in [("a.nii", (0, 0, 0)), ("b.nii", (2, 1, 3))]:
        volume = np.zeros(VOLUME.shape)
        volume[voxel] = 1
        nibabel.save(nibabel.Nifti1Image(volume, np.diag([0.5, 1.0, 2.5, 1.0])), tmp_path / name)
    result = ferrot.solve_sample(ferrot.read(tmp_path / "a.nii"), ferrot.read(tmp_path / "b.nii"), reg=1, backend="cpu")
    assert result.value_linear == pytest.approx(1 + 1 + 7.5**2, 1e-4)
    assert pickle.loads(pickle.dumps(result)).lazy_plan.barycentric_map()[0] == pytest.approx([1, 1, 7.5], 1e-4)


def test_a_dataset_brings_its_weights_labels_and_names(tmp_path):
    FRAME.assign(size=WEIGHTS).to_csv(tmp_path / "a.csv")
    FRAME[["w", "u", "v"]].add(0.5).to_parquet(tmp_path / "b.parquet")
    a, b = ferrot.read(tmp_path / "a.csv", weight_column="size"), ferrot.read(tmp_path / "b.parquet")
    result = ferrot.solve_sample(a, b, reg=0.1, unbalanced=1.0)
    assert result.value == pytest.approx(
        ferrot.solve_sample(POINTS, POINTS + 0.5, WEIGHTS, reg=0.1, unbalanced=1).value
    )
    assert list(result.lazy_plan.to_frame().index) == list(FRAME.index)

    costs = pd.DataFrame([[0, np.inf], [1, 2]], ["p", "q"], ["id", "mass"])
    costs.to_csv(tmp_path / "costs.csv")
    weights = pd.Series({"mass": 0.25, "id": 0.75})
    assert ferrot.solve(ferrot.read(tmp_path / "costs.csv", matrix=True), b=weights, reg=0).value == pytest.approx(0.75)


def test_what_is_not_read_is_named_with_a_way_out(tmp_path):
    list(hdf5(tmp_path))
    FRAME.to_json(tmp_path / "JSON")
    FRAME.to_pickle(tmp_path / "pickle")
    FRAME.reset_index().to_feather(tmp_path / "Feather")
    FRAME.to_csv(tmp_path / "bzip2", compression="bz2")
    FRAME.to_parquet(tmp_path / "BROTLI", compression="brotli")
    scipy.io.savemat(tmp_path / "MATLAB", {"x": POINTS}, appendmat=False)
    BALL.export(tmp_path / "glTF", "glb")
    for name, kind in [("GIF", "GIF"), ("BMP", "BMP"), ("Netpbm", "PPM")]:
        Image.fromarray(PIXELS).save(tmp_path / name, kind)
    for name in ("JSON", "pickle", "Feather", "bzip2", "BROTLI", "MATLAB", "glTF", "GIF", "BMP", "Netpbm"):
        refused(tmp_path / name, f"{name}: .*{name}.*not read; ")

    np.savez(tmp_path / "two.npz", first=POINTS, second=POINTS)
    refused(tmp_path / "two.npz", '"first", "second"; pick one')
    refused(tmp_path / "csr.h5ad", 'no "X_umap".*"obsm/X_pca"', key="X_umap")
    refused(tmp_path / "csr.h5ad", 'no column "size".*"growth"', weight_column="size")
    nibabel.save(nibabel.Nifti1Image(np.ones((2, 2, 2, 3)), np.eye(4)), tmp_path / "series.nii")
    refused(tmp_path / "series.nii", "several volumes")
    tifffile.imwrite(tmp_path / "hyper.tif", np.ones((5, 2, 6, 6), np.uint8), imagej=True, metadata={"axes": "ZCYX"})
    refused(tmp_path / "hyper.tif", "more than one of depth, time and channel")
    FRAME.replace(POINTS[3, 1], np.nan).to_parquet(tmp_path / "gap.parquet")
    refused(tmp_path / "gap.parquet", r'row 3 of column 2 \("v"\) is a missing value')
    FRAME.assign(mass=1.5).to_csv(tmp_path / "mass.csv")
    refused(tmp_path / "mass.csv", "name it in weight_column= or in columns=")
    with pytest.raises(FileNotFoundError):
        ferrot.read(tmp_path / "absent.csv")


def test_a_tiff_that_may_mean_something_else_says_so(tmp_path):
    path = tmp_path / "image.tif"
    tifffile.imwrite(path, PIXELS > 128)
    refused(path, "0 is white")
    assert np.array_equal(ferrot.read(path, invert=True), PIXELS > 128)
    # A thumbnail on the last page has its own colours, which say nothing of the image's.
    tifffile.imwrite(path, PIXELS[:2, :2], append=True, photometric="minisblack", subfiletype=1)
    refused(path, "0 is white")
    for axes in ("CYX", "TYX"):
        for flavour in ({"imagej": True}, {"ome": True}, {}):
            tifffile.imwrite(path, VOLUME, photometric="minisblack", metadata={"axes": axes}, **flavour)
            refused(path, "channels or times")
    tifffile.imwrite(path, VOLUME, imagej=True, truncate=True, metadata={"axes": "ZYX"})
    refused(path, "more images than pages")


def test_a_tiff_has_the_size_and_the_orientation_that_it_states(tmp_path):
    path, grey = tmp_path / "image.tif", {"photometric": "minisblack"}
    imagej = {"axes": "ZYX", "spacing": 5.0, "unit": "um"}
    tifffile.imwrite(path, VOLUME, imagej=True, resolution=(2, 4), metadata=imagej, **grey)
    assert ferrot.read(path).spacing == pytest.approx((5e-3, 0.25e-3, 0.5e-3))
    ome = {"axes": "ZYX", "PhysicalSizeZ": 5.0, "PhysicalSizeY": 250, "PhysicalSizeYUnit": "nm", "PhysicalSizeX": 0.5}
    tifffile.imwrite(path, VOLUME, ome=True, metadata=ome, **grey)
    assert ferrot.read(path).spacing == pytest.approx((5e-3, 0.25e-3, 0.5e-3))
    tifffile.imwrite(path, np.ones((3, 5), np.uint8), resolution=(300, 100))
    assert ferrot.read(path).spacing == pytest.approx((1 / 2, 1 / 6))
    tifffile.imwrite(path, np.ones((3, 5), np.uint8), resolution=(72, 72))
    assert ferrot.read(path).spacing == (0.25, 0.25)
    for code in range(1, 9):
        tifffile.imwrite(path, PIXELS, extratags=[(274, "H", 1, code)])
        stored = Image.fromarray(PIXELS)
        stored.getexif()[274] = code
        np.testing.assert_allclose(255 * np.asarray(ferrot.read(path)), np.asarray(ImageOps.exif_transpose(stored)))


def test_voxels_are_placed_by_the_affine(tmp_path):
    turned = nibabel.affines.from_matvec(nibabel.eulerangles.euler2mat(0.3, 0.2, 0.1) * [2, 1, 3], [5, -7, 9])
    sheared = nibabel.affines.from_matvec([[2, 1, 0], [0, 1, 0], [0, 0, 3]], [1, 2, 3])
    voxels = (VOLUME / VOLUME.sum()).astype(np.float32)

    def saved(name, image):
        nibabel.save(image, tmp_path / name)
        return ferrot.read(tmp_path / name)

    for affine in (np.diag([2.0, 1, 3, 1]), turned, sheared):
        image = nibabel.Nifti1Image(voxels, affine)
        own = saved("own.nii", image)
        places = nibabel.affines.apply_affine(affine, np.indices(voxels.shape).reshape(3, -1).T)
        np.testing.assert_allclose(own.points, places, atol=1e-5)
        reoriented = saved("reoriented.nii", image.as_reoriented([[1, -1], [2, 1], [0, -1]]))
        assert ferrot.solve_sample(own, reoriented, reg=0).value < 1e-9
        assert ferrot.solve_sample(own, places, b=voxels.ravel(), reg=0).value < 1e-9
        moved = saved(
            "moved.nii", nibabel.Nifti1Image(voxels, nibabel.affines.from_matvec(np.eye(3), [3, 0, 4]) @ affine)
        )
        assert ferrot.solve_sample(own, moved, reg=0).value == pytest.approx(25, 1e-5)
        flipped = saved("flipped.nii", nibabel.Nifti1Image(voxels[::-1, ::-1], affine))
        expected = ferrot.solve_sample(places, places, voxels.ravel(), voxels[::-1, ::-1].ravel(), reg=0).value
        assert ferrot.solve_sample(own, flipped, reg=0).value == pytest.approx(expected, 1e-5)


def test_an_index_keeps_its_spelling(tmp_path):
    for labels in (["007", "012"], ["12345678901234567890", "12345678901234567891"], ["7", "120000"]):
        pd.DataFrame({"id": labels, "x": [0.5, 1.5]}).to_csv(tmp_path / "cells.csv", index=False)
        assert ferrot.read(tmp_path / "cells.csv").labels == labels


def test_10x_files_are_found_under_a_samples_name(tmp_path):
    scipy.io.mmwrite(tmp_path / "S1_counts.mtx", scipy.sparse.coo_array(POINTS.T))
    pd.Series(FRAME.index).to_csv(tmp_path / "S1_barcodes.tsv", header=False, index=False)
    found = ferrot.read(tmp_path / "S1_counts.mtx")
    assert np.array_equal(found, POINTS) and found.labels == list(FRAME.index)


def test_a_small_file_that_unpacks_past_the_limits_is_refused(tmp_path):
    scipy.sparse.save_npz(tmp_path / "sparse.npz", scipy.sparse.eye_array(100_000).tocsr())
    refused(tmp_path / "sparse.npz", "100000 × 100000 numbers.*limit")
    assert ferrot.read(tmp_path / "sparse.npz", columns="1-3").shape == (100_000, 3)
    with h5py.File(tmp_path / "empty.h5", "w") as file:
        file.create_dataset("zeros", (10**6, 10**5), "f4", chunks=(100, 100))
    refused(tmp_path / "empty.h5", "limit")
    # A gzip file may be several members joined, and its trailer gives only the last one's size. So this file claims
    # 16 MiB, and unpacks to over 1 GiB.
    (tmp_path / "zeros.gz").write_bytes(gzip.compress(b"0,0\n" * 2**22) * 65)
    refused(tmp_path / "zeros.gz", "over 1 GiB")
    for repeats, message in [(2**23, "over 4194304 columns"), (2**27, "a line of over 128 MiB")]:
        (tmp_path / "row.gz").write_bytes(gzip.compress(b"0," * 2**20) * (repeats >> 20))
        refused(tmp_path / "row.gz", message)
    pd.DataFrame({"name": pd.Categorical(["x" * 2**20] * 1_100), "x": 0.5}).to_parquet(tmp_path / "words.parquet")
    refused(tmp_path / "words.parquet", "over 1 GiB")
    with zipfile.ZipFile(tmp_path / "claim.npz", "w") as archive, archive.open("x.npy", "w") as file:
        np.lib.format.write_array_header_1_0(file, {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**3)})
    refused(tmp_path / "claim.npz", "promises 1000000 × 1000")


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_a_table_of_many_blocks_reads_as_pandas_wrote_it(ending, encoding, tmp_path):
    rng, rows = np.random.default_rng(1), 90_000
    # A number such as 1,234 could have a thousands separator. Only the last two rows show that the comma is decimal.
    values = np.r_[rng.integers(1_000, 9_000, (rows - 2, 2)) / 1_000, [[0.5, 0.25]] * 2]
    labels = [f'é "{k}";\n{"x" * (k % 40)}|' for k in range(rows)]
    frame = pd.DataFrame(values, labels, ["u", "v"])
    frame.to_csv(
        tmp_path / "long.csv",
        sep="\t",
        decimal=",",
        float_format="%.3f",
        lineterminator=ending,
        encoding=encoding,
        quoting=1,
    )
    found = ferrot.read(tmp_path / "long.csv")
    assert np.array_equal(found.points, values) and found.labels == labels


def test_what_comes_after_the_first_rows_is_still_checked(tmp_path):
    head, path = "x,y,note\n" + "0.123456789,1.123456789,\n" * 150_000, tmp_path / "long.csv"
    for tail, message in [
        ("1,2,3\n", "line 2, column 3.*missing"),
        ("1,oops,\n", "line 150002, column 2"),
        ("1\n", "1 fields"),
    ]:
        path.write_text(head + tail)
        refused(path, message)
    path.write_text(head + "Total,168518.5,\n")
    assert ferrot.read(path, columns="x,y").shape == (150_000, 2)


def test_a_wide_table_keeps_its_names(tmp_path):
    frame = pd.DataFrame(np.random.default_rng(2).random((3, 100_000))).add_prefix("gene")
    frame.to_csv(tmp_path / "wide.csv")
    found = ferrot.read(tmp_path / "wide.csv")
    assert np.array_equal(found.points, frame) and found.columns == list(frame.columns)


def test_a_barycenter_of_images_has_a_picture_without_ripples(tmp_path):
    for name, start in [("a.png", 8), ("b.png", 48)]:
        Image.fromarray(np.pad(np.full((40, 40), 255, np.uint8), (start, 56 - start))).save(tmp_path / name)
    found = ferrot.barycenter([ferrot.read(tmp_path / name) for name in ("a.png", "b.png")], backend="cpu")
    assert found.masses.shape == (96, 96) and found.smoothed.sum() == pytest.approx(found.masses.sum())
    assert found.smoothed[31:65, 31:65] == pytest.approx(1, abs=0.03)


def test_a_header_is_told_as_python_or_the_command_would(tmp_path):
    path = tmp_path / "pairs.csv"
    pd.DataFrame([[0.5, 1.5]] * 3).to_csv(path, index=False)
    for header, rows in [(True, 3), ("yes", 3), (False, 4), ("no", 4)]:
        assert len(ferrot.read(path, header=header).points) == rows
    for header in (0, "infer"):
        with pytest.raises(ValueError, match="header: must be True or False"):
            ferrot.read(path, header=header)


@pytest.mark.parametrize("name", ["image.png", "image.jpg"])
def test_pixels_have_the_shape_that_a_picture_states(tmp_path, name):
    Image.fromarray(np.full((11, 41), 200, np.uint8)).save(tmp_path / name, dpi=(254, 127))
    assert ferrot.read(tmp_path / name).points[-1] == pytest.approx([0.5, 1])


def test_a_grid_in_millimetres_is_refused_beside_one_with_no_size(tmp_path):
    metadata = {"unit": "um", "zunit": "nm", "spacing": 500, "axes": "ZYX"}
    tifffile.imwrite(
        tmp_path / "a.tif", np.ones((2, 3, 5), np.uint8), imagej=True, resolution=(4, 4), metadata=metadata
    )
    found = ferrot.read(tmp_path / "a.tif")
    assert found.spacing == pytest.approx((5e-4, 2.5e-4, 2.5e-4))
    with pytest.raises(ValueError, match="millimetres"):
        ferrot.sinkhorn_divergence(found, np.asarray(found), grid=True)
