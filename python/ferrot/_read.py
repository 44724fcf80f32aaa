"""The public `read` function, which uses the same file readers as the `ferrot` command."""

import errno
import os
import re
from collections.abc import Iterable

import numpy as np

from . import _inputs, _native
from ._dataset import Dataset

# Matches a command-line option, such as "--header yes", in a file reader's error or remark, so that it can be rewritten
# as a keyword argument of `read`.
OPTION = re.compile(r"--([a-z]+(?:-[a-z]+)?)(?: (yes|no|point|comma)\b)?")
# The Python spelling of each command-line option value, for rewriting a file reader's "--header yes" as header=True.
VALUES = {"yes": "True", "no": "False", "point": '"."', "comma": '","'}


def read(
    path: str | os.PathLike[str],
    key: str | None = None,
    *,
    columns: str | Iterable[str | int] | None = None,
    weight_column: str | int | None = None,
    label_column: str | int | None = None,
    weights: str | os.PathLike[str] | None = None,
    matrix: bool = False,
    grid: bool = False,
    invert: bool = False,
    area: bool = False,
    normalize: bool = False,
    header: bool | str | None = None,
    decimal: str | None = None,
) -> Dataset:
    """Reads points, a mesh, an image, a volume or a matrix from a file.

    Args:
        path: A text table, .npy, .npz, Parquet, .h5ad, Matrix Market or a 10x Genomics folder, PLY, OBJ, STL, OFF, PCD,
            XYZ, PNG, JPEG, TIFF or NIfTI. Any of them may be compressed with gzip.
        key: The name of the array in an .npz or HDF5 file. For .h5ad, examples are "X", "X_pca", "layers/counts" and
            "obs".
        columns: The columns to use as coordinates, by name or by number from 1: a list, or a string such as "x,y,z" or
            "2-4".
        weight_column, label_column: The columns that hold the weights and the row labels. For .h5ad they are in `obs`.
        weights: The path of a separate file of weights, which are matched to the points by label if both have labels.
        matrix: If True, the file is a matrix of costs, distances or features, so any column may be data and inf is
            allowed.
        grid: If True, an array or a table is read as weights on a grid, as an image is.
        invert: If True, the dark pixels of an image hold the mass.
        area: If True, each vertex of a mesh is weighted by the area around it.
        normalize: If True, the weights are scaled to sum to 1.
        header: Whether a table's first row names its columns, for when that row holds numbers: True or False, or "yes"
            or "no". None detects it.
        decimal: The decimal mark, "." or ",", for a table in which it is ambiguous.

    Returns:
        A `Dataset`, which the solvers accept in place of an array.

    Raises:
        FileNotFoundError: There is no such file.
        ValueError: The file is malformed, or ambiguous because it could be read in two ways.

    >>> import ferrot, pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "points.csv")
    ...     _ = path.write_text("x,y,mass\\n0,0,1\\n3,4,2\\n")
    ...     data = ferrot.read(path, weight_column="mass")
    >>> data.columns, data.points.tolist(), data.weights.tolist()
    (['x', 'y'], [[0.0, 0.0], [3.0, 4.0]], [1.0, 2.0])
    """
    name = os.fsdecode(path)
    if not any(os.path.exists(candidate) for candidate in (name, name.rpartition(":")[0])):
        raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), name)
    if decimal not in (None, ".", ",", "point", "comma"):
        raise ValueError(f'decimal: must be "." or ",", not {decimal!r}')
    # Numbers are refused, because `header=0` means "the first row is the header" in pandas but would be False here.
    if not (header is None or isinstance(header, bool | np.bool_) or header in ("yes", "no")):
        raise ValueError(f"header: must be True or False, not {header!r}")
    if matrix and (grid or area or weight_column is not None):
        raise ValueError("matrix: takes none of grid, area and weight_column; leave them out, or leave matrix out")
    options = {
        "columns": columns if columns is None or isinstance(columns, str) else ",".join(map(str, columns)),
        "weight_column": None if weight_column is None else str(weight_column),
        "label_column": None if label_column is None else str(label_column),
        "weights": weights,
        "header": header == "yes" if isinstance(header, str) else header,
        "decimal_comma": None if decimal is None else decimal in (",", "comma"),
    }
    flags = {"matrix": matrix, "grid": grid, "invert": invert, "area": area, "normalize": normalize}
    try:
        fields = _native.read(name if key is None else f"{name}:{key}", {**options, **flags})
    except ValueError as error:
        raise ValueError(_with_keywords(str(error))) from None
    remarks = [(is_warning, _with_keywords(text)) for is_warning, text in fields.pop("remarks")]
    for is_warning, text in remarks:
        if is_warning:
            _inputs.warn(text)
    shape, spacing = fields.pop("grid") or (fields["points"].shape, None)
    notes = tuple(text for _, text in remarks)
    return Dataset(**fields, shape=tuple(shape), spacing=spacing and tuple(spacing), notes=notes)


def _with_keywords(text: str) -> str:
    """Rewrites command-line options in a file reader's message as `read`'s keywords: "--header no" as header=False."""

    def keyword(option: re.Match[str]) -> str:
        name = option[1].replace("-", "_")
        return f"{name}={VALUES.get(option[2], '')}" if name in (read.__kwdefaults__ or ()) else option[0]

    return OPTION.sub(keyword, text)
