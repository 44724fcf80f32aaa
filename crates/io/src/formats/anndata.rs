//! Selects what to read from an HDF5 file: part of an AnnData object (.h5ad), the count matrix of 10x
//! Genomics' Cell Ranger, or a plain dataset.

use hdf5_reader::Hdf5File;
use hdf5_reader::group::Group;

use super::hdf5;
use crate::array::FileArray;
use crate::block::{BlockValues, NumberBlock};
use crate::content::Content;
use crate::error::{Parsed, SAVE_AGAIN, bail, listed_names, quoted, with_advice};
use crate::frame::{DataFrame, Series};
use crate::options::Reading;
use crate::picks::ColumnFinder;

/// The groups of an AnnData file whose members are matrices with one row per cell (observation).
const GROUPS_BY_CELL: [&str; 3] = ["obsm", "layers", "obsp"];

/// Reads the array or table that `key` names in an HDF5 file. Without a key, reads `X` of an AnnData file,
/// the matrix of a Cell Ranger file, or the file's only dataset.
pub fn read(file: &Hdf5File, key: Option<&str>, reading: &Reading) -> Parsed<Content> {
    let members =
        hdf5::members(&file.root_group().map_err(with_advice("it is a damaged HDF5 file", SAVE_AGAIN))?)?;
    let has = |name: &str| members.iter().any(|member| member == name);
    let key = key.map(|key| key.trim_matches('/'));
    if has("obs") && has("var") {
        return match file.group("obs") {
            Ok(cells) => AnnData { file, cells, reading }.content(key),
            Err(_) => {
                bail!(
                    "it is damaged, or was written by a version of anndata before 0.7; open it with \
                     anndata, and write it again"
                )
            }
        };
    }
    let key = match (key, &members[..]) {
        (Some(key), _) => key,
        _ if file.dataset("matrix/barcodes").is_ok() => {
            return cell_ranger(&file.group("matrix")?).map(Content::Block);
        }
        _ if has("row_attrs") => {
            bail!("it is a Loom file, which ferrot does not read; convert it to .h5ad, with anndata")
        }
        (None, [only]) => only,
        (None, _) => bail!(
            "it holds {}; pick a dataset by adding its name to the path, as in FILE:KEY",
            listed_names(&members)
        ),
    };
    match (file.dataset(key), file.group(key)) {
        (Ok(dataset), _) => hdf5::array(&dataset).map(Content::Array),
        (_, Ok(group)) => bail!(
            "{} is a group that holds {}; pick one of its datasets, as in FILE:GROUP/NAME",
            quoted(key),
            listed_names(hdf5::members(&group)?)
        ),
        _ => {
            bail!("it has no dataset {}; pick one of {}, as in FILE:KEY", quoted(key), listed_names(&members))
        }
    }
}

/// Reads Cell Ranger's count matrix, labelled by barcodes and feature names. The file has one column per
/// cell, so the matrix is transposed to have one row per cell.
fn cell_ranger(group: &Group) -> Parsed<NumberBlock> {
    let names = hdf5::series(&group.group("features")?, "name")?.into_text().unwrap_or_default();
    let labels = hdf5::series(group, "barcodes")?.into_text();
    check_lengths(NumberBlock {
        values: BlockValues::Sparse(hdf5::sparse(group, true)?.transposed()),
        names,
        labels,
        weights: None,
    })
}

/// Returns `block` unchanged, or an error if the lengths of its labels, weights or names do not match its
/// shape.
fn check_lengths(block: NumberBlock) -> Parsed<NumberBlock> {
    let [rows, columns] = block.values.shape();
    let lengths = [block.labels.as_ref().map(Vec::len), block.weights.as_ref().map(Vec::len)];
    if lengths.iter().flatten().any(|&len| len != rows) || ![0, columns].contains(&block.names.len()) {
        bail!(
            "it is damaged: its {rows} × {columns} matrix does not have a name for each row and column; \
             {SAVE_AGAIN}"
        );
    }
    Ok(block)
}

fn column_names(frame: &Group) -> Vec<String> {
    frame.attribute("column-order").and_then(|names| names.read_strings()).unwrap_or_default()
}

/// Reads the row labels of an AnnData data frame, such as `obs` or `var`.
fn index(frame: &Group) -> Parsed<Series> {
    hdf5::series(frame, &hdf5::text_attribute(frame, "_index").unwrap_or("_index".into()))
}

struct AnnData<'a> {
    file: &'a Hdf5File,
    /// The `obs` group: a data frame of annotations with one row per cell.
    cells: Group,
    reading: &'a Reading<'a>,
}

impl AnnData<'_> {
    fn has(&self, key: &str) -> bool {
        self.file.dataset(key).is_ok() || self.file.group(key).is_ok()
    }

    /// Returns the paths in the file that the user can select with `FILE:KEY`, such as `X` and `obsm/X_pca`.
    fn keys(&self) -> Vec<String> {
        let of_group = |group: &'static str| {
            let members =
                self.file.group(group).ok().and_then(|group| hdf5::members(&group).ok()).unwrap_or_default();
            members.into_iter().map(move |member| format!("{group}/{member}"))
        };
        let whole = ["X", "raw/X", "obs"].into_iter().filter(|key| self.has(key)).map(String::from);
        whole.chain(GROUPS_BY_CELL.into_iter().flat_map(of_group)).collect()
    }

    fn content(&self, given: Option<&str>) -> Parsed<Content> {
        let (keys, name) = (self.keys(), given.unwrap_or("X"));
        if let Some(column) = name.strip_prefix("obs/") {
            return self.frame(&self.cells, vec![self.cell_column(column)?.0]).map(Content::Frame);
        }
        let in_group = || {
            keys.iter().find(|key| {
                key.split_once('/').is_some_and(|(group, member)| group != "raw" && member == name)
            })
        };
        let Some(key) = keys.iter().find(|key| *key == name).or_else(in_group) else {
            bail!("it has no {}; pick one of {}, as in FILE:KEY", quoted(name), listed_names(&keys))
        };
        let embeddings: Vec<&String> = keys.iter().filter(|key| key.starts_with("obsm/")).collect();
        if given.is_none() && !embeddings.is_empty() {
            self.reading.note(&format!(
                "its matrix X is read; to use an embedding instead, pick one of {}, as in FILE:KEY",
                listed_names(embeddings)
            ));
        }
        let values = match self.file.group(key) {
            Ok(group) => match hdf5::text_attribute(&group, "encoding-type").as_deref() {
                Some("dataframe") => return self.frame(&group, column_names(&group)).map(Content::Frame),
                Some(layout @ ("csr_matrix" | "csc_matrix")) => {
                    BlockValues::Sparse(hdf5::sparse(&group, layout == "csc_matrix")?)
                }
                _ => bail!(
                    "its {} is not an array, a sparse matrix or a data frame; pick another key",
                    quoted(key)
                ),
            },
            Err(_) => match hdf5::array(&self.file.dataset(key)?)? {
                FileArray { shape, values } if matches!(shape.len(), 1 | 2) => {
                    BlockValues::Dense(values.reshaped(shape[0], shape.get(1).copied().unwrap_or(1))?)
                }
                FileArray { shape, .. } => {
                    bail!(
                        "its {} has shape {shape:?}, but must be a vector or a matrix; pick another key",
                        quoted(key)
                    )
                }
            },
        };
        self.block(key, values).map(Content::Block)
    }

    /// Reads the column of the `obs` table that is named `pick`, ignoring case. Returns its exact name and
    /// its values.
    fn cell_column(&self, pick: &str) -> Parsed<(String, Series)> {
        let names = column_names(&self.cells);
        match ColumnFinder::new(&names, 0).find(pick) {
            Ok(column) => Ok((names[column].clone(), hdf5::series(&self.cells, &names[column])?)),
            Err(_) => bail!(
                "its obs table has no column {}; pick one by its name (column names: {})",
                quoted(pick),
                listed_names(&names)
            ),
        }
    }

    /// Attaches names to the matrix that was read from `key`: column names from `var` (or the cells' names
    /// for `obsp`, and none for `obsm`), and row labels and any weights from `obs`.
    fn block(&self, key: &str, values: BlockValues) -> Parsed<NumberBlock> {
        let names = match key.split('/').next() {
            Some("obsm") => None,
            Some("obsp") => index(&self.cells)?.into_text(),
            Some("raw") => index(&self.file.group("raw/var")?)?.into_text(),
            _ => index(&self.file.group("var")?)?.into_text(),
        };
        let picks = self.reading.picks;
        let labels =
            picks.label.map_or_else(|| index(&self.cells), |pick| Ok(self.cell_column(pick)?.1))?.into_text();
        let weights = match picks.weight.map(|pick| self.cell_column(pick)).transpose()? {
            Some((_, Series::Numbers(weights))) => Some(weights),
            Some((name, _)) => bail!(
                "the column {} of its obs table does not hold numbers; name a numeric column in \
                 --weight-column",
                quoted(&name)
            ),
            None => None,
        };
        check_lengths(NumberBlock { values, names: names.unwrap_or_default(), labels, weights })
    }

    /// Reads the columns `names` of the data frame in `group`. Appends from `obs` any selected weight or
    /// label column that is not among them, and finally the cells' names as the index.
    fn frame(&self, group: &Group, names: Vec<String>) -> Parsed<DataFrame> {
        let mut all = names
            .iter()
            .map(|name| Ok((name.clone(), hdf5::series(group, name)?)))
            .collect::<Parsed<Vec<_>>>()?;
        for pick in [self.reading.picks.weight, self.reading.picks.label].into_iter().flatten() {
            if ColumnFinder::new(&names, names.len()).find(pick).is_err() {
                all.push(self.cell_column(pick)?);
            }
        }
        let (labels, last) = (index(&self.cells)?.into_text().unwrap_or_default(), all.len());
        let rows = labels.len();
        all.push((String::new(), Series::Text(labels)));
        Ok(DataFrame { index: Some(last), ..DataFrame::of_series(rows, all)? })
    }
}
