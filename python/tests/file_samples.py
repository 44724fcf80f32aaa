"""Sample files in each format, written by the format's usual library, with what `ferrot.read` must return for them.

Each function in `KINDS` writes its files into a folder, and yields a `Sample` for each.
"""

import gzip
from dataclasses import dataclass, field

import anndata
import h5py
import nibabel
import numpy as np
import pandas as pd
import scipy.io
import scipy.sparse
import tifffile
import trimesh
from PIL import Image

RNG = np.random.default_rng(0)
POINTS = RNG.normal(size=(12, 3))
COUNTS = RNG.poisson(0.8, (12, 5)).astype(float)
WEIGHTS = RNG.random(12) + 0.5
PIXELS = RNG.integers(0, 256, (7, 10), np.uint8)
VOLUME = RNG.random((4, 5, 6)).astype(np.float32)
CELLS, GENES = [f"cell {k}" for k in range(12)], ["BID", "Actb", "CD4", "id", "XIST"]
TYPES = ["T", "B", "NK"] * 4
FRAME = pd.DataFrame(POINTS, CELLS, ["u", "v", "w"])
BALL = trimesh.creation.icosphere(1)


@dataclass
class Sample:
    """A sample file, and the expected result of `ferrot.read(name, **options)`.

    `values` is the expected array, within the absolute `tolerance`. `fields` gives other expected attributes by name.
    """

    name: str
    values: np.ndarray
    options: dict = field(default_factory=dict)
    fields: dict = field(default_factory=dict)
    tolerance: float = 0.0


def arrays(folder):
    np.save(folder / "plain.npy", POINTS)
    np.savez(folder / "one.npz", POINTS)
    np.savez_compressed(folder / "two.npz", first=COUNTS, second=np.asfortranarray(POINTS))
    FRAME.to_csv(folder / "table.csv")
    FRAME.to_csv(folder / "table.tsv.gz", sep="\t")
    (folder / "packed.npy.gz").write_bytes(gzip.compress((folder / "plain.npy").read_bytes()))
    yield from (Sample(name, POINTS) for name in ("plain.npy", "one.npz", "packed.npy.gz"))
    yield Sample("two.npz", POINTS, {"key": "second"})
    for name in ("table.csv", "table.tsv.gz"):
        yield Sample(name, POINTS, {}, {"labels": CELLS, "columns": ["u", "v", "w"]})
    for layout in ("csr", "csc", "coo"):
        scipy.sparse.save_npz(folder / f"{layout}.npz", scipy.sparse.coo_array(COUNTS).asformat(layout))
        yield Sample(f"{layout}.npz", COUNTS)


def parquet(folder):
    named = {"labels": CELLS, "columns": ["u", "v", "w"]}
    for codec in (None, "snappy", "gzip", "zstd", "lz4"):
        FRAME.to_parquet(folder / f"{codec}.parquet", compression=codec, row_group_size=5)
        yield Sample(f"{codec}.parquet", POINTS, {}, named)
    FRAME.to_parquet(folder / "v2.parquet", data_page_version="2.0", use_dictionary=False)
    yield Sample("v2.parquet", POINTS, {}, named)
    mixed = FRAME.reset_index(drop=True).astype({"v": "float32", "w": "float16"})
    mixed = mixed.assign(kind=pd.Categorical(TYPES), day=pd.Timestamp("2020-01-01"), size=WEIGHTS, good=True)
    mixed.to_parquet(folder / "mixed.parquet")
    yield Sample("mixed.parquet", POINTS, {"weight_column": "size"}, {"labels": TYPES, "weights": WEIGHTS}, 2e-3)
    pd.DataFrame({"name": CELLS, "embedding": list(POINTS)}).to_parquet(folder / "lists.parquet")
    yield Sample("lists.parquet", POINTS, {}, {"labels": CELLS})
    pd.DataFrame(POINTS, columns=["u", "v", "w"])[4::2].to_parquet(folder / "range.parquet")
    yield Sample("range.parquet", POINTS[4::2], {}, {"labels": ["4", "6", "8", "10"]})
    pd.DataFrame(POINTS, np.arange(12) ** 2, ["u", "v", "w"]).to_parquet(folder / "numbered.parquet")
    yield Sample("numbered.parquet", POINTS, {}, {"labels": [str(k * k) for k in range(12)]})


def matrix_market(folder):
    gram = COUNTS.T @ COUNTS
    skew = np.triu(gram, 1) - np.triu(gram, 1).T
    for name, matrix in [("general", COUNTS), ("symmetric", gram), ("skew-symmetric", skew)]:
        scipy.io.mmwrite(folder / f"dense-{name}.mtx", matrix, symmetry=name)
        scipy.io.mmwrite(folder / f"sparse-{name}.mtx", scipy.sparse.coo_array(matrix), symmetry=name)
        yield from (Sample(f"{layout}-{name}.mtx", matrix) for layout in ("dense", "sparse"))
    scipy.io.mmwrite(folder / "pattern.mtx", scipy.sparse.coo_array(COUNTS), field="pattern")
    yield Sample("pattern.mtx", COUNTS > 0)
    (folder / "10x").mkdir()
    with gzip.open(folder / "10x/matrix.mtx.gz", "wb") as file:
        scipy.io.mmwrite(file, scipy.sparse.coo_array(COUNTS.T.astype(int)))
    features = pd.DataFrame({"id": [f"ENSG{k}" for k in range(5)], "symbol": GENES, "kind": "Gene Expression"})
    features.to_csv(folder / "10x/features.tsv.gz", sep="\t", header=False, index=False)
    pd.Series(CELLS).to_csv(folder / "10x/barcodes.tsv.gz", header=False, index=False)
    yield from (Sample(name, COUNTS, {}, {"labels": CELLS, "columns": GENES}) for name in ("10x", "10x/matrix.mtx.gz"))


def hdf5(folder):
    named = {"labels": CELLS, "columns": GENES}
    cells = pd.DataFrame({"kind": pd.Categorical(TYPES), "growth": WEIGHTS, "reads": pd.array(range(1, 13))}, CELLS)
    for name, layout, compression in [
        ("dense", np.asarray, None),
        ("csr", scipy.sparse.csr_matrix, "gzip"),
        ("csc", scipy.sparse.csc_matrix, "lzf"),
    ]:
        data = anndata.AnnData(layout(COUNTS.astype(np.float32)), cells, pd.DataFrame(index=GENES))
        data.obsm.update({"X_pca": POINTS, "frame": FRAME})
        data.layers["doubled"] = layout(2 * COUNTS)
        data.write_h5ad(folder / f"{name}.h5ad", compression=compression)
        yield Sample(f"{name}.h5ad", COUNTS, {}, named)
    picks, picked = {"weight_column": "growth", "label_column": "kind"}, {"labels": TYPES, "weights": WEIGHTS}
    yield from (Sample("csr.h5ad", POINTS, {"key": key, **picks}, picked) for key in ("X_pca", "obsm/frame"))
    yield Sample("csc.h5ad", 2 * COUNTS[:, [2, 0]], {"key": "layers/doubled", "columns": ["cd4", "BID"]})
    yield Sample("dense.h5ad", np.arange(1, 13)[:, None], {"key": "obs", "columns": "reads"}, {"labels": CELLS})
    with h5py.File(folder / "plain.h5", "w", libver="latest") as file:
        file.create_dataset("scan/points", data=POINTS.astype(">f8"), chunks=(5, 2), shuffle=True, compression="gzip")
    yield Sample("plain.h5", POINTS, {"key": "/scan/points"})
    with h5py.File(folder / "ranger.h5", "w") as file:
        counts = scipy.sparse.csc_matrix(COUNTS.T)
        parts = {part: getattr(counts, part) for part in ("data", "indices", "indptr", "shape")}
        for name, values in {**parts, "barcodes": np.bytes_(CELLS), "features/name": np.bytes_(GENES)}.items():
            file[f"matrix/{name}"] = values
    yield Sample("ranger.h5", COUNTS, {}, named)


def meshes(folder):
    for name, kind in [("ball.ply", "ply"), ("ball.obj", "obj"), ("ball.off", "off")]:
        BALL.export(folder / name, kind)
        yield Sample(name, BALL.vertices, {}, {"faces": BALL.faces}, 1e-7)
    # An STL file has no vertex list, so its vertices are read in the order in which the faces first use them.
    vertices = BALL.vertices[list(dict.fromkeys(BALL.faces.ravel()))]
    BALL.export(folder / "ball.stl")
    BALL.export(folder / "text.stl", "stl_ascii")
    (folder / "solid.stl").write_bytes(b"solid ball".ljust(80) + (folder / "ball.stl").read_bytes()[80:])
    yield from (Sample(name, vertices, tolerance=1e-7) for name in ("ball.stl", "text.stl", "solid.stl"))


def point_clouds(folder):
    fields = np.c_[WEIGHTS, POINTS].astype(np.float32)
    header = "# .PCD v0.7\nVERSION 0.7\nFIELDS intensity x y z\nSIZE 4 4 4 4\nTYPE F F F F\nCOUNT 1 1 1 1\n"
    header += "WIDTH 12\nHEIGHT 1\nVIEWPOINT 0 0 0 1 0 0 0\nPOINTS 12\nDATA "
    # Encode the data as LZF with no compression: literal runs of 32 bytes, each after the control byte 0x1f.
    packed = b"".join(b"\x1f" + fields.T.tobytes()[at : at + 32] for at in range(0, fields.nbytes, 32))
    for kind, data in {
        "ascii": pd.DataFrame(fields).to_csv(sep=" ", header=False, index=False).encode(),
        "binary": fields.tobytes(),
        "binary_compressed": np.uint32([len(packed), fields.nbytes]).tobytes() + packed,
    }.items():
        (folder / f"{kind}.pcd").write_bytes(f"{header}{kind}\n".encode() + data)
        yield Sample(f"{kind}.pcd", POINTS, {"weight_column": "intensity"}, {"weights": WEIGHTS}, 1e-6)
    trimesh.PointCloud(POINTS).export(folder / "cloud.xyz")
    yield Sample("cloud.xyz", POINTS, tolerance=1e-7)


def grids(folder):
    grey, colour = Image.fromarray(PIXELS), np.dstack([PIXELS, 0 * PIXELS, PIXELS[::-1]])
    grey.save(folder / "grey.png")
    grey.save(folder / "grey.tif", compression="tiff_lzw")
    yield from (Sample(name, PIXELS / 255, tolerance=1e-12) for name in ("grey.png", "grey.tif"))
    yield Sample("grey.tif", 1 - PIXELS / 255, {"invert": True}, tolerance=1e-12)
    grey.save(folder / "grey.jpg", quality=100)
    yield Sample("grey.jpg", PIXELS / 255, tolerance=0.01)
    turned = Image.Exif()
    turned[0x0112] = 6
    grey.save(folder / "turned.jpg", quality=100, exif=turned, progressive=True)
    yield Sample("turned.jpg", np.rot90(PIXELS, -1) / 255, tolerance=0.01)
    Image.fromarray(PIXELS > 128).save(folder / "mask.tif")
    yield Sample("mask.tif", PIXELS > 128)
    tifffile.imwrite(folder / "rgb.tif", colour, tile=(16, 16), compression="zlib")
    tifffile.imwrite(folder / "planes.tif", colour.transpose(2, 0, 1), photometric="rgb", planarconfig="separate")
    for name in ("rgb.tif", "planes.tif"):
        yield Sample(name, colour @ [0.2126, 0.7152, 0.0722] / 255, tolerance=1e-12)
    tifffile.imwrite(folder / "deep.tif", PIXELS * np.uint16(257), byteorder=">", bigtiff=True)
    yield Sample("deep.tif", PIXELS / 255, tolerance=1e-12)
    tifffile.imwrite(folder / "stack.tif", VOLUME, photometric="minisblack")
    yield Sample("stack.tif", VOLUME)

    affine, spaced = np.diag([-0.5, 1.0, 2.5, 1.0]), {"spacing": (0.5, 1.0, 2.5)}
    nibabel.save(nibabel.Nifti1Image(VOLUME, affine), folder / "float.nii")
    nibabel.save(nibabel.Nifti1Image(VOLUME[..., None] + 1, affine, dtype=np.int16), folder / "scaled.nii.gz")
    nibabel.save(nibabel.Nifti1Image(VOLUME, affine, nibabel.Nifti1Header(endianness=">")), folder / "big.nii")
    yield from (Sample(name, VOLUME, {}, spaced) for name in ("float.nii", "big.nii"))
    yield Sample("scaled.nii.gz", VOLUME + 1, {}, spaced, 1e-4)


KINDS = (arrays, parquet, matrix_market, hdf5, meshes, point_clouds, grids)
