//! Matrix Market files, with the barcodes and the features that 10x Genomics puts beside them.

use std::path::{Path, PathBuf};

use crate::block::{BlockValues, NumberBlock};
use crate::error::{Parsed, Reason, bail, quoted};
use crate::options::Reading;
use crate::source::ByteSource;
use crate::sparse::Sparse;
use crate::text::Text;

/// The file in `folder` with one of these names, packed or not.
fn find(folder: &Path, names: &[String]) -> Option<PathBuf> {
    names
        .iter()
        .flat_map(|name| [folder.join(name), folder.join(format!("{name}.gz"))])
        .find(|path| path.is_file())
}

/// The matrix of a folder that Cell Ranger wrote.
pub fn in_folder(folder: &Path) -> Parsed<PathBuf> {
    match find(folder, &["matrix.mtx".into()]) {
        Some(path) => Ok(path),
        None if [".zgroup", ".zarray", "zarr.json"].iter().any(|name| folder.join(name).exists()) => {
            bail!(
                "it is a Zarr store, which is not read; save it with anndata's write_h5ad, or with numpy.save"
            )
        }
        None => bail!("it is a folder with no file named just matrix.mtx; give the file itself"),
    }
}

pub fn read(source: ByteSource, reading: &Reading) -> Parsed<NumberBlock> {
    let path = source.path.clone();
    let (matrix, is_sparse) = matrix(&Text::new(source)?.whole()?)?;
    // GEO puts a sample's name before each of the three.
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
    // A feature's line has its identifier, and then its symbol.
    let barcodes = beside(&["barcodes"]).map(|path| names(&path, 0, reading)).transpose()?;
    let features = beside(&["features", "genes"]).map(|path| names(&path, 1, reading)).transpose()?;
    let fits = |[cells, genes]: [usize; 2]| {
        barcodes.as_ref().is_none_or(|own| own.len() == cells)
            && features.as_ref().is_none_or(|own| own.len() == genes)
    };
    // Beside a matrix with another name, files that do not fit it are another's.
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
                "it has 10x's barcodes or features beside it, so its columns, the cells, are the points",
            );
            matrix.transposed()
        }
        shape if fits(shape) => matrix,
        [rows, columns] => {
            let [cells, genes] = [&barcodes, &features].map(|own| own.as_ref().map_or(0, Vec::len));
            bail!(
                "it is {rows} × {columns}, but the files beside it have {genes} features and {cells} barcodes"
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

/// A field of each line, or its first if it has no more.
fn names(path: &Path, field: usize, reading: &Reading) -> Parsed<Vec<String>> {
    let text = ByteSource::open(path, reading.options.observer).and_then(Text::new).and_then(Text::whole);
    let text = text.map_err(|reason| Reason(format!("{} beside it: {}", path.display(), reason.0)))?;
    let name = |line: &str| line.split('\t').take(field + 1).last().unwrap_or(line).trim().to_owned();
    Ok(text.lines().filter(|line| !line.trim().is_empty()).map(name).collect())
}

/// The matrix, and whether the file lists only some of its entries.
fn matrix(text: &str) -> Parsed<(Sparse, bool)> {
    let mut lines = (1..).zip(text.lines().map(str::trim)).filter(|(_, line)| !line.is_empty());
    let banner = lines.next().map_or_else(String::new, |(_, line)| line.to_lowercase());
    let (is_sparse, field, symmetry) = match banner.split_whitespace().collect::<Vec<_>>()[..] {
        [_, "matrix", layout @ ("coordinate" | "array"), field, symmetry] if field != "complex" => {
            (layout == "coordinate", field, symmetry)
        }
        _ => bail!("its Matrix Market banner is not that of a matrix of real numbers"),
    };
    // What an entry off the diagonal is multiplied by, across it.
    let mirror = match symmetry {
        "general" => None,
        "symmetric" | "hermitian" => Some(1.0),
        "skew-symmetric" => Some(-1.0),
        _ => bail!("its Matrix Market banner has the unknown symmetry {}", quoted(symmetry)),
    };
    let mut lines = lines.filter(|(_, line)| !line.starts_with('%'));
    let sizes: Option<Vec<usize>> =
        lines.next().and_then(|(_, line)| line.split_whitespace().map(|size| size.parse().ok()).collect());
    let (shape, promised) = match (sizes.as_deref(), is_sparse) {
        (Some(&[rows, columns, entries]), true) => ([rows, columns], Some(entries)),
        (Some(&[rows, columns]), false) if rows > 0 => ([rows, columns], None),
        _ => bail!("its Matrix Market header lacks the matrix's sizes"),
    };
    let mut matrix = Sparse::new(shape)?;
    // A dense file goes down each column, and from the diagonal if it is symmetric.
    let first_row = |column: usize| mirror.map_or(0, |sign| column + usize::from(sign < 0.0));
    let mut places = (0..shape[1])
        .flat_map(|column| (first_row(column)..shape[0]).map(move |row| [row as f64, column as f64]));
    let (mut entries, mut numbers) = (0, Vec::new());
    for (line, text) in lines {
        numbers.clear();
        numbers.extend(text.split_ascii_whitespace().map(|word| word.parse().unwrap_or(f64::NAN)));
        let ([row, column], value) = match numbers[..] {
            _ if numbers.iter().any(|number| number.is_nan()) => {
                bail!("line {line}: {} is not an entry", quoted(text))
            }
            [row, column] if is_sparse && field == "pattern" => ([row - 1.0, column - 1.0], 1.0),
            [row, column, value] if is_sparse => ([row - 1.0, column - 1.0], value),
            [value] if !is_sparse => (places.next().unwrap_or([-1.0; 2]), value),
            _ => bail!("line {line}: {} is not an entry", quoted(text)),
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
            bail!("its header promises {promised} entries, but it has {entries}")
        }
        None if places.next().is_some() => {
            bail!("its header promises {} × {} numbers, but it has {entries}", shape[0], shape[1])
        }
        _ => Ok((matrix, is_sparse)),
    }
}
