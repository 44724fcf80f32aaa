"""Files, read as the command reads them."""

import errno
import os
import re
from collections.abc import Iterable

import numpy as np

from . import _inputs, _native
from ._dataset import Dataset

# The readers' messages name the command's options.
OPTION = re.compile(r"--([a-z]+(?:-[a-z]+)?)(?: (yes|no|point|comma)\b)?")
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
    """Reads points, a mesh, an image, a volume or a matrix. A file that could be read in two ways is refused.

    Args:
        path: A table, .npy, .npz, Parquet, .h5ad, Matrix Market or a folder of 10x's, PLY, OBJ, STL, OFF, PCD, XYZ,
            PNG, JPEG, TIFF or NIfTI. Any of them may be in gzip.
        key: The array of an .npz or HDF5 file. For .h5ad, "X" or such as "X_pca", "layers/counts" and "obs".
        columns: The coordinates, by name or by number from 1: a list, or text such as "x,y,z" and "2-4".
        weight_column, label_column: The columns of weights and of labels. For .h5ad they are in `obs`.
        weights: A file of weights, which is matched to the points by any labels.
        matrix: It holds costs, distances or features, so any column may be data, and inf is a number.
        grid: Take an array or a table as weights on a grid, as an image is.
        invert: In images, dark is mass.
        area: Weight a mesh's vertices by the area around them.
        normalize: Scale the weights to a mass of 1.
        header: Whether a table's first row of numbers names its columns: True or False, or "yes" or "no".
        decimal: "." or ",", where a table leaves its decimal mark in doubt.
    """
    name = os.fsdecode(path)
    if not any(os.path.exists(own) for own in (name, name.rpartition(":")[0])):
        raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), name)
    if decimal not in (None, ".", ",", "point", "comma"):
        raise ValueError(f'decimal: must be "." or ",", not {decimal!r}')
    # pandas' header=0 means that there is one, so a number is not taken as a truth value.
    if not (header is None or isinstance(header, bool | np.bool_) or header in ("yes", "no")):
        raise ValueError(f"header: must be True or False, not {header!r}")
    if matrix and (grid or area or weight_column is not None):
        raise ValueError("matrix: takes none of grid, area and weight_column")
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
    def keyword(option: re.Match[str]) -> str:
        name = option[1].replace("-", "_")
        return f"{name}={VALUES.get(option[2], '')}" if name in (read.__kwdefaults__ or ()) else option[0]

    return OPTION.sub(keyword, text)
