//! Reads Matrix Market files, with the cell barcodes and feature names that 10x Genomics stores beside them.

use std::path::{Path, PathBuf};

use crate::block::{BlockValues, NumberBlock};
use crate::error::{Parsed, Reason, SAVE_AGAIN, bail, quoted};
use crate::options::Reading;
use crate::source::ByteSource;
use crate::sparse::Sparse;
use crate::text::Text;

/// Returns the path of the first of `names` that exists in `folder`, with or without a `.gz` suffix.
fn find(folder: &Path, names: &[String]) -> Option<PathBuf> {
    names
        .iter()
        .flat_map(|name| [folder.join(name), folder.join(format!("{name}.gz"))])
        .find(|path| path.is_file())
}

/// Returns the path of `matrix.mtx` or `matrix.mtx.gz` in a folder that 10x Genomics' Cell Ranger wrote. Any
/// other folder is an error.
pub fn in_folder(folder: &Path) -> Parsed<PathBuf> {
    match find(folder, &["matrix.mtx".into()]) {
        Some(path) => Ok(path),
        None if [".zgroup", ".zarray", "zarr.json"].iter().any(|name| folder.join(name).exists()) => {
            bail!(
                "it is a Zarr store, which ferrot does not read; save it with anndata's write_h5ad, or with \
                 numpy.save"
            )
        }
        None => bail!(
            "it is a folder, but not one from 10x Genomics with a file named exactly matrix.mtx; give the \
             path of the file to read"
        ),
    }
}

/// Reads a Matrix Market file. If 10x Genomics' barcode or feature files lie beside it, they give the row
/// labels and column names, and the matrix is oriented to have one row per cell.
pub fn read(source: ByteSource, reading: &Reading) -> Parsed<NumberBlock> {
    let path = source.path.clone();
    let (matrix, is_sparse) = matrix(&Text::new(source)?.whole()?)?;
    // Downloads from GEO (the Gene Expression Omnibus) prefix the matrix, barcode and feature files with the
    // sample's name, so the companion files are looked up under the matrix's prefix.
    let name = path.file_name().unwrap_or_default().to_string_lossy();
    let name = name.trim_end_matches(".gz");
    let is_standard = name.ends_with("matrix.mtx");
    let stem = name.strip_suffix(".mtx");
    let prefix =
        name.strip_suffix("matrix.mtx").or(stem.map(|stem| stem.trim_end_matches(char::is_alphanumeric)));
    let beside = |names: &[&str]| {
        let names: Vec<String> = prefix
            .iter()
            .flat_map(|prefix| names.iter().map(move |name| format!("{prefix}{name}.tsv")))
            .collect();
        find(&path.with_file_name(""), &names)
    };
    // Each line of the features file has a gene's identifier and then its symbol, which becomes the column
    // name.
    let barcodes = beside(&["barcodes"]).map(|path| names(&path, 0, reading)).transpose()?;
    let features = beside(&["features", "genes"]).map(|path| names(&path, 1, reading)).transpose()?;
    let fits = |[cells, genes]: [usize; 2]| {
        barcodes.as_ref().is_none_or(|own| own.len() == cells)
            && features.as_ref().is_none_or(|own| own.len() == genes)
    };
    // Unless the matrix's file name ends in `matrix.mtx`, barcode and feature files of the wrong length are
    // taken to belong to another matrix, and are ignored.
    let [rows, columns] = matrix.shape;
    if barcodes.is_none() && features.is_none()
        || !is_standard && !fits([rows, columns]) && !fits([columns, rows])
    {
        return Ok(if is_sparse {
            BlockValues::Sparse(matrix)
        } else {
            BlockValues::Dense(matrix.to_dense(None)?)
        }
        .into());
    }
    let matrix = match matrix.shape {
        [rows, columns] if fits([columns, rows]) => {
            reading.note(
                "it has 10x Genomics barcodes or features beside it, so it is transposed to make each cell \
                 a point",
            );
            matrix.transposed()
        }
        shape if fits(shape) => matrix,
        [rows, columns] => {
            let [cells, genes] = [&barcodes, &features].map(|own| own.as_ref().map_or(0, Vec::len));
            bail!(
                "it is {rows} × {columns}, but the files beside it have {genes} features and {cells} \
                 barcodes; replace them with the files that belong to this matrix"
            )
        }
    };
    Ok(NumberBlock {
        values: BlockValues::Sparse(matrix),
        names: features.unwrap_or_default(),
        labels: barcodes,
        weights: None,
    })
}

/// Reads the cell barcodes or feature names from a 10x Genomics tab-separated file, one per line: the field
/// at index `field`, or the line's last field if it has too few.
fn names(path: &Path, field: usize, reading: &Reading) -> Parsed<Vec<String>> {
    let text = ByteSource::open(path, reading.options.observer).and_then(Text::new).and_then(Text::whole);
    let text =
        text.map_err(|reason| Reason(format!("its companion file {}: {}", path.display(), reason.0)))?;
    let name = |line: &str| line.split('\t').take(field + 1).last().unwrap_or(line).trim().to_owned();
    Ok(text.lines().filter(|line| !line.trim().is_empty()).map(name).collect())
}

/// Parses Matrix Market text. Returns the matrix, and whether the file is in the sparse (`coordinate`) layout
/// rather than the dense (`array`) one.
fn matrix(text: &str) -> Parsed<(Sparse, bool)> {
    let mut lines = (1..).zip(text.lines().map(str::trim)).filter(|(_, line)| !line.is_empty());
    let banner = lines.next().map_or_else(String::new, |(_, line)| line.to_lowercase());
    let (is_sparse, field, symmetry) = match banner.split_whitespace().collect::<Vec<_>>()[..] {
        [_, "matrix", layout @ ("coordinate" | "array"), field, symmetry] if field != "complex" => {
            (layout == "coordinate", field, symmetry)
        }
        _ => bail!(
            "its first line does not declare a Matrix Market matrix of real numbers; save a real matrix, as \
             with scipy.io.mmwrite"
        ),
    };
    // A symmetric file stores one triangle, and `A[j][i] = mirror * A[i][j]` gives the other.
    let mirror = match symmetry {
        "general" => None,
        "symmetric" | "hermitian" => Some(1.0),
        "skew-symmetric" => Some(-1.0),
        _ => bail!(
            "its first line declares the unknown symmetry {}; use general, symmetric, skew-symmetric or \
             hermitian",
            quoted(symmetry)
        ),
    };
    let mut lines = lines.filter(|(_, line)| !line.starts_with('%'));
    let sizes: Option<Vec<usize>> =
        lines.next().and_then(|(_, line)| line.split_whitespace().map(|size| size.parse().ok()).collect());
    let (shape, promised) = match (sizes.as_deref(), is_sparse) {
        (Some(&[rows, columns, entries]), true) => ([rows, columns], Some(entries)),
        (Some(&[rows, columns]), false) if rows > 0 => ([rows, columns], None),
        _ => bail!(
            "its Matrix Market header has no valid line of sizes; give the numbers of rows, of columns and, \
             if it is sparse, of entries"
        ),
    };
    let mut matrix = Sparse::new(shape)?;
    // A dense file lists its entries column by column. Each column starts at the diagonal if the matrix is
    // symmetric, and just below it if skew-symmetric.
    let first_row = |column: usize| mirror.map_or(0, |sign| column + usize::from(sign < 0.0));
    let mut places = (0..shape[1])
        .flat_map(|column| (first_row(column)..shape[0]).map(move |row| [row as f64, column as f64]));
    let (mut entries, mut numbers) = (0, Vec::new());
    for (line, text) in lines {
        numbers.clear();
        numbers.extend(text.split_ascii_whitespace().map(|word| word.parse().unwrap_or(f64::NAN)));
        let ([row, column], value) = match numbers[..] {
            _ if numbers.iter().any(|number| number.is_nan()) => {
                bail!(
                    "line {line}: {} is not a valid matrix entry; give a row, a column and a value in a \
                     sparse file, or one value in a dense file",
                    quoted(text)
                )
            }
            [row, column] if is_sparse && field == "pattern" => ([row - 1.0, column - 1.0], 1.0),
            [row, column, value] if is_sparse => ([row - 1.0, column - 1.0], value),
            [value] if !is_sparse => (places.next().unwrap_or([-1.0; 2]), value),
            _ => bail!(
                "line {line}: {} is not a valid matrix entry; give a row, a column and a value in a sparse \
                 file, or one value in a dense file",
                quoted(text)
            ),
        };
        let at_line = |reason: Reason| Reason(format!("line {line}: {}", reason.0));
        matrix.add([row, column], value).map_err(at_line)?;
        if let Some(sign) = mirror.filter(|_| row != column) {
            matrix.add([column, row], sign * value).map_err(at_line)?;
        }
        entries += 1;
    }
    match promised {
        Some(promised) if promised != entries => {
            bail!("its header promises {promised} entries, but it has {entries}; {SAVE_AGAIN}")
        }
        None if places.next().is_some() => {
            bail!(
                "its header promises {} × {} numbers, but it has {entries}; {SAVE_AGAIN}",
                shape[0],
                shape[1]
            )
        }
        _ => Ok((matrix, is_sparse)),
    }
}
