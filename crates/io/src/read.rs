//! Files as measures, matrices and vectors.

use std::path::Path;

use super::array::{FileArray, Raster};
use super::block::{BlockValues, NumberBlock};
use super::content::Content;
use super::error::{FileError, Parsed, bail, in_file};
use super::input::{Input, LabelledMatrix, Origin};
use super::options::{Picks, Reader, Reading, Role};
use super::picks::Picked;
use super::recognise::Format;
use super::{formats, guess};
use ferrot::Result;
use ferrot::{Grid, Measure};

impl Reading<'_> {
    fn pick(&self, content: Content, format: Format) -> Parsed<Picked> {
        let matrix = match content {
            // Colours or normals follow the coordinates of an XYZ file.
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
                    "it has shape {shape:?}, but must be a vector or a matrix, or else a volume with --grid"
                ),
            },
        };
        NumberBlock::from(BlockValues::Dense(matrix)).pick(self)
    }

    fn origin(&self, format: Format, names: Vec<String>, positions: Option<Vec<usize>>) -> Origin {
        Origin {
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
            let Picked { values, names, positions, labels, .. } = self.pick(content, format)?;
            Ok(LabelledMatrix { values, labels, origin: self.origin(format, names, positions) })
        })
    }

    /// `has_weights` is whether they come from another file.
    fn input(&self, has_weights: bool) -> Parsed<Input> {
        let (content, format) = formats::read(self)?;
        let is_grid = self.options.grid || matches!(content, Content::Raster(_));
        if has_weights && (is_grid || self.picks.weight.is_some()) {
            bail!("it holds its own weights, and takes no file of them");
        }
        if is_grid { self.grid(content, format) } else { self.cloud(content, format, has_weights) }
    }

    fn grid(&self, content: Content, format: Format) -> Parsed<Input> {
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
            (true, true, true) => bail!("--area gives it weights, so it takes no others"),
            (true, false, false) => {
                self.warn("it has no faces, so --area leaves its points with equal weights")
            }
            _ => {}
        }
        let Picked { values, names, positions, weights, labels } = self.pick(content, format)?;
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
    /// Features, a plan, or a matrix whose use is not known.
    pub fn matrix(&self, path: &Path, picks: Picks) -> Result<LabelledMatrix, FileError> {
        Reading { path, options: self, picks, role: Role::Matrix { holds_costs: false } }.matrix()
    }

    /// Costs or distances, of which a sparse file must give every one off the diagonal.
    pub fn costs(&self, path: &Path) -> Result<LabelledMatrix, FileError> {
        Reading { path, options: self, picks: Picks::default(), role: Role::Matrix { holds_costs: true } }
            .matrix()
    }

    /// A matrix between a set of points and itself, with its columns in the order of its rows.
    pub fn square_matrix(&self, path: &Path) -> Result<LabelledMatrix, FileError> {
        let mut matrix = self.costs(path)?;
        let labels = matrix.labels.take().or_else(|| matrix.column_labels().map(<[String]>::to_vec));
        Ok(LabelledMatrix { labels: labels.clone(), ..self.arrange(matrix, [None, labels.as_deref()])? })
    }

    /// One column or one row, in the order of the points that have these labels.
    pub fn vector(&self, path: &Path, labels: Option<&[String]>) -> Result<Vec<f64>, FileError> {
        let found = Reading { path, options: self, picks: Picks::default(), role: Role::Vector }.matrix()?;
        let own = in_file(path, || match (found.values.nrows(), found.values.ncols()) {
            (_, 1) => Ok(found.labels.as_deref()),
            (1, _) => Ok(found.column_labels()),
            (rows, columns) => bail!(
                "it must be one column or one row, not {rows} × {columns}; if its commas mark decimals, pass --decimal comma"
            ),
        })?;
        let values = found.values.as_slice();
        Ok(match self.order(path, labels, own)? {
            Some(order) => order.iter().map(|&row| values[row]).collect(),
            None => values.to_vec(),
        })
    }

    /// The weights in a file, or else `1/len` each.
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

    /// A point cloud with its weights, or a grid.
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
