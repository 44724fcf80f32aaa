//! The entry points that read a file as a measure, a matrix or a vector.

use std::path::Path;

use super::array::{FileArray, Raster};
use super::block::{BlockValues, NumberBlock};
use super::content::Content;
use super::error::{FileError, Parsed, bail, in_file};
use super::input::{Input, LabelledMatrix, Provenance};
use super::options::{Picks, Reader, Reading, Role};
use super::picks::PickedData;
use super::recognise::Format;
use super::{formats, guess};
use ferrot::Result;
use ferrot::{Grid, Measure};

impl Reading<'_> {
    /// Splits a file's content into a matrix of data, weights and labels, by the user's column selection or
    /// else by the defaults for its format.
    fn pick(&self, content: Content, format: Format) -> Parsed<PickedData> {
        let matrix = match content {
            // In an XYZ file only the first three numeric columns are coordinates. Colours or normals may
            // follow.
            Content::Frame(frame) => {
                return guess::pick(frame, if format == Format::Xyz { 3 } else { usize::MAX }, self);
            }
            Content::Block(block) => return block.pick(self),
            Content::Mesh(mesh) => mesh.vertices,
            Content::Array(FileArray { shape, values })
            | Content::Raster(Raster { array: FileArray { shape, values }, .. }) => match shape[..] {
                [] => values.reshaped(1, 1)?,
                [rows] => values.reshaped(rows, 1)?,
                [rows, columns] => values.reshaped(rows, columns)?,
                _ => bail!(
                    "it has shape {shape:?}, but must be a vector or a matrix; reshape it to one point per \
                     row, or pass --grid to read it as a volume"
                ),
            },
        };
        NumberBlock::from(BlockValues::Dense(matrix)).pick(self)
    }

    fn origin(&self, format: Format, names: Vec<String>, positions: Option<Vec<usize>>) -> Provenance {
        Provenance {
            path: self.path.into(),
            format: format.name(),
            names,
            positions,
            is_inverted: self.options.invert,
            is_picked: self.picks.columns.is_some(),
        }
    }

    fn matrix(&self) -> Result<LabelledMatrix, FileError> {
        in_file(self.path, || {
            let (content, format) = formats::read(self)?;
            let PickedData { values, names, positions, labels, .. } = self.pick(content, format)?;
            Ok(LabelledMatrix { values, labels, origin: self.origin(format, names, positions) })
        })
    }

    /// Reads the file as a measure: a grid for an image or with `--grid`, and otherwise a point cloud.
    /// `has_weights` is whether the user gave a separate file of weights.
    fn input(&self, has_weights: bool) -> Parsed<Input> {
        let (content, format) = formats::read(self)?;
        let is_grid = self.options.grid || matches!(content, Content::Raster(_));
        if has_weights && (is_grid || self.picks.weight.is_some()) {
            bail!(
                "it has its own weights, from its pixels or cells or from --weight-column, so it cannot \
                 also take a file of weights; leave that file out"
            );
        }
        if is_grid { self.grid(content, format) } else { self.cloud(content, format, has_weights) }
    }

    fn grid(&self, content: Content, format: Format) -> Parsed<Input> {
        let Picks { columns, weight, label } = self.picks;
        if columns.or(weight).or(label).is_some() && matches!(content, Content::Raster(_) | Content::Array(_))
        {
            self.note("it is read as a grid, which has no columns, so the options that pick columns do not apply to it");
        }
        let plain = |array| Raster { array, spacing: None, is_calibrated: false, placement: None };
        let Raster { array, spacing, is_calibrated, placement } = match content {
            Content::Raster(raster) => raster,
            Content::Array(array) => plain(array),
            content => {
                let values = self.pick(content, format)?.values;
                plain(FileArray { shape: vec![values.nrows(), values.ncols()], values })
            }
        };
        let grid =
            spacing.iter().try_fold(Grid::new(&array.shape)?, |grid, spacing| grid.with_spacing(spacing))?;
        let (measure, origin) =
            (Measure::on_grid(&grid, array.values.as_slice())?, self.origin(format, Vec::new(), None));
        Ok(Input { measure, labels: None, triangles: Vec::new(), origin, is_calibrated, placement })
    }

    fn cloud(&self, mut content: Content, format: Format, has_weights: bool) -> Parsed<Input> {
        let (mut triangles, mut areas) = (Vec::new(), None);
        if let Content::Mesh(mesh) = &mut content {
            areas =
                (self.options.area && !mesh.triangles.is_empty()).then(|| mesh.area_shares()).transpose()?;
            triangles = std::mem::take(&mut mesh.triangles);
        }
        match (self.options.area, areas.is_some(), has_weights || self.picks.weight.is_some()) {
            (true, true, true) => bail!(
                "--area sets its weights, so it cannot also take a column or a file of weights; give only \
                 one of them"
            ),
            (true, false, false) => self.warn(
                "it has no faces, so --area has no effect and its points have equal weights; to weight by \
                 area, give a mesh with faces",
            ),
            _ => {}
        }
        let PickedData { values, names, positions, weights, labels } = self.pick(content, format)?;
        let measure = match weights.or(areas) {
            Some(weights) => Measure::new(values, weights),
            None => Measure::uniform(values),
        }?;
        Ok(Input {
            measure,
            labels,
            triangles,
            origin: self.origin(format, names, positions),
            is_calibrated: false,
            placement: None,
        })
    }
}

impl Reader<'_> {
    /// Reads a general matrix, such as features or a transport plan. Absent entries of a sparse file are read
    /// as 0, with a warning if any is off the diagonal.
    pub fn matrix(&self, path: &Path, picks: Picks) -> Result<LabelledMatrix, FileError> {
        Reading { path, options: self, picks, role: Role::Matrix { holds_costs: false } }.matrix()
    }

    /// Reads a matrix of costs or distances. A sparse file is refused unless it stores every off-diagonal
    /// entry, because an absent entry could mean 0 or infinity.
    pub fn costs(&self, path: &Path) -> Result<LabelledMatrix, FileError> {
        Reading { path, options: self, picks: Picks::default(), role: Role::Matrix { holds_costs: true } }
            .matrix()
    }

    /// Reads the costs or distances between a set of points and itself. If both rows and columns are
    /// labelled, the columns are reordered to match the rows.
    pub fn square_matrix(&self, path: &Path) -> Result<LabelledMatrix, FileError> {
        let mut matrix = self.costs(path)?;
        let labels = matrix.labels.take().or_else(|| matrix.column_labels().map(<[String]>::to_vec));
        Ok(LabelledMatrix { labels: labels.clone(), ..self.arrange(matrix, [None, labels.as_deref()])? })
    }

    /// Reads a file with a single column or row of numbers. If the file has labels and `labels` gives those
    /// of the points, the numbers are reordered to match the points.
    pub fn vector(&self, path: &Path, labels: Option<&[String]>) -> Result<Vec<f64>, FileError> {
        let found = Reading { path, options: self, picks: Picks::default(), role: Role::Vector }.matrix()?;
        let own = in_file(path, || match (found.values.nrows(), found.values.ncols()) {
            (_, 1) => Ok(found.labels.as_deref()),
            (1, _) => Ok(found.column_labels()),
            (rows, columns) => bail!(
                "it must be one column or one row of numbers, but is {rows} × {columns}; remove the other \
                 columns, or if its commas mark decimals, pass --decimal comma"
            ),
        })?;
        let values = found.values.as_slice();
        Ok(match self.order(path, labels, own)? {
            Some(order) => order.iter().map(|&row| values[row]).collect(),
            None => values.to_vec(),
        })
    }

    /// Reads weights from `path`, reordered to match the points' `labels`, or returns `len` uniform weights
    /// of `1 / len` if there is no path. With `normalize`, they are rescaled to sum to 1.
    pub fn weights(
        &self,
        path: Option<&Path>,
        len: usize,
        labels: Option<&[String]>,
    ) -> Result<Vec<f64>, FileError> {
        let weights =
            path.map_or_else(|| Ok(vec![1.0 / len as f64; len]), |path| self.vector(path, labels))?;
        let mass =
            Some(weights.iter().sum::<f64>()).filter(|&mass| self.normalize && mass > 0.0).unwrap_or(1.0);
        Ok(weights.iter().map(|weight| weight / mass).collect())
    }

    /// Reads a file as a measure: a weighted point cloud, or a grid for an image or with the `grid` option.
    /// `weights_path` is an optional separate file with the weights of a cloud's points.
    pub fn measure(
        &self,
        path: &Path,
        weights_path: Option<&Path>,
        picks: Picks,
    ) -> Result<Input, FileError> {
        let reading = Reading {
            path,
            options: self,
            picks,
            role: if self.grid { Role::Matrix { holds_costs: false } } else { Role::Cloud },
        };
        let mut input = in_file(path, || reading.input(weights_path.is_some()))?;
        if let Some(path) = weights_path {
            let weights = self.vector(path, input.labels.as_deref())?;
            input.measure = in_file(path, || Ok(input.measure.with_weights(weights)?))?;
        }
        if self.normalize {
            let mass = input.measure.mass();
            let weights = input.measure.weights().iter().map(|weight| weight / mass);
            input.measure = in_file(path, || Ok(input.measure.with_weights(weights)?))?;
        }
        self.order_axes(&mut input)?;
        Ok(input)
    }
}
