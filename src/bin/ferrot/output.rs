//! Writes results to files and to standard output.

use std::fs;
use std::io::{BufWriter, ErrorKind, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use npyz::WriterBuilder;

/// A folder of results.
pub struct Folder(PathBuf);

impl Folder {
    /// Call it before the work, so that a folder that cannot be written wastes none.
    pub fn create(path: &Path) -> Result<Self> {
        let probe = path.join(format!(".{}.partial", std::process::id()));
        fs::create_dir_all(path)
            .and_then(|()| fs::write(&probe, []))
            .and_then(|()| fs::remove_file(&probe))
            .with_context(|| format!("cannot write into {}", path.display()))?;
        Ok(Self(path.into()))
    }

    /// Writes `name.npy` in float64, whole or not at all.
    pub fn write_array(&self, name: &str, shape: &[usize], values: &[f64]) -> Result<()> {
        let path = self.0.join(format!("{name}.npy"));
        let partial = self.0.join(format!(".{name}.{}.partial", std::process::id()));
        let write = || {
            let mut file = BufWriter::new(fs::File::create(&partial)?);
            let shape: Vec<u64> = shape.iter().map(|&len| len as u64).collect();
            let mut writer =
                npyz::WriteOptions::new().default_dtype().shape(&shape).writer(&mut file).begin_nd()?;
            writer.extend(values.iter().copied())?;
            writer.finish()?;
            file.flush()?;
            drop(file);
            fs::rename(&partial, &path)
        };
        write()
            .inspect_err(|_| drop(fs::remove_file(&partial)))
            .with_context(|| format!("cannot write {}", path.display()))
    }
}

/// Prints a line. A reader that has left, such as `head`, is no error.
pub fn print(line: &str) -> Result<()> {
    match writeln!(std::io::stdout(), "{line}") {
        Err(error) if error.kind() != ErrorKind::BrokenPipe => {
            Err(error).context("cannot write to standard output")
        }
        _ => Ok(()),
    }
}

/// Six significant digits, for people.
pub fn number(value: f64) -> String {
    let rounded: f64 = format!("{value:.5e}").parse().unwrap_or(value);
    if rounded == 0.0 || (1e-4..1e7).contains(&rounded.abs()) {
        format!("{}", rounded + 0.0)
    } else {
        format!("{rounded:e}")
    }
}
