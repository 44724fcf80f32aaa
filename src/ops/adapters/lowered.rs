//! Implements [`Operators`] on top of a backend's [`Kernels`]. This is the host's half of the CPU and GPU
//! backends: it converts each pass to kernel units, chooses the tiles to visit, and converts the results
//! back, all in f64.

use std::sync::Arc;

use crate::error::Result;
use crate::numeric::Matrix;

use crate::ops::lowering::kernels::{Channels, FAR, KernelPass, Kernels, UNREACHABLE};
use crate::ops::lowering::{TilePattern, Units};
use crate::ops::resident::{Resident, ResidentUnits};
use crate::ops::truncation::{Keep, PatternCache, ScreeningCache, TileSearch};
use crate::ops::{Features, Operators, Pass, PassHint, RowsOfMeans, Sink, Softmin};
use crate::strategy::{Path, Strategy};

/// An adapter that turns the kernels `K`, which work in kernel units, into [`Operators`] in the problem's
/// units.
pub(crate) struct Lowered<K> {
    kernels: K,
    units: Units,
    /// The host's bounding-box search for tiles to skip, with its cached results, or `None` if passes are not
    /// truncated that way. At most one of `patterns` and `screening_cache` is set.
    patterns: Option<PatternCache>,
    /// The tiles that the latest dense (screening) pass found to hold mass, or `None` unless the CPU
    /// truncates passes that way.
    screening_cache: Option<ScreeningCache>,
}

impl<K: Kernels> Lowered<K> {
    /// Wraps a backend's `kernels` as operators in the problem's units. `search` finds tiles to skip by
    /// bounding boxes if `strategy` allows [`Path::TileSearch`], and is otherwise `None`.
    pub fn new(kernels: K, units: Units, strategy: &Strategy, search: Option<Box<dyn TileSearch>>) -> Self {
        let screening_cache = (strategy.allows(Path::Screening) && !strategy.profile.is_gpu)
            .then(|| ScreeningCache::new(*strategy));
        Self { kernels, units, patterns: search.map(PatternCache::new), screening_cache }
    }

    fn pattern(&self, pass: KernelPass) -> Option<Arc<TilePattern>> {
        self.patterns.as_ref()?.for_pass(pass)
    }

    fn reduce(&self, pass: KernelPass, channels: Channels) -> Result<Vec<f64>> {
        if let Some(screening_cache) =
            self.screening_cache.as_ref().filter(|_| pass.truncation_tolerance > 0.0)
        {
            return screening_cache.reduce(&self.kernels, pass, channels);
        }
        let pattern = if self.kernels.searches_tiles() { None } else { self.pattern(pass) };
        self.kernels.reduce(pass.with_pattern(&pattern), channels)
    }
}

impl<K: Kernels> Operators for Lowered<K> {
    fn softmin_with(&self, pass: Pass, hint: PassHint) -> Result<Softmin> {
        let (scaled, update) =
            (self.units.scale(pass), hint.update.map(|update| self.units.scale_update(update)));
        let hint = PassHint { update: update.as_ref(), ..hint };
        let reduction = self.reduce(KernelPass { hint, ..scaled.pass() }, Channels::None)?;
        Ok(Softmin {
            values: self.units.softmin(pass.side, scaled.level, pass.epsilon, &reduction),
            is_sampled: self.kernels.has_sampled_kernel(scaled.inverse_temperature),
        })
    }

    fn mean_cost(&self, pass: Pass) -> Result<Vec<f64>> {
        let offsets = self.units.cost_offsets(pass.side);
        let reduction = self.reduce(self.units.scale(pass).pass(), Channels::Cost { offsets: &offsets })?;
        Ok(self.units.mean_cost(pass.side, &reduction))
    }

    fn average(&self, pass: Pass, features: Features) -> Result<Matrix> {
        let scales = features.scales(pass.bias.len());
        let scaled = Features { value: &|j, k| (features.value)(j, k) / scales[k], ..features };
        let reduction = self.reduce(self.units.scale(pass).pass(), Channels::Features(scaled))?;
        Ok(self.units.means(pass.side, reduction, &scales, features.sloped))
    }

    fn write_means(&self, pass: Pass, features: Features, rows: RowsOfMeans) -> Result<bool> {
        if self.screening_cache.is_some() || self.patterns.is_some() && !self.kernels.searches_tiles() {
            return Ok(false);
        }
        let scales = features.scales(pass.bias.len());
        self.kernels.write_means(
            self.units.scale(pass).pass(),
            Features::new(features.count, &|j, k| (features.value)(j, k) / scales[k]),
            &scales,
            rows,
        )
    }

    fn best(&self, pass: Pass, k: usize, sink: Sink) -> Result<()> {
        let (scaled, k) = (self.units.scale(pass), k.min(pass.bias.len()));
        if k == 0 {
            return Ok(());
        }
        let pattern = self.patterns.as_ref().and_then(|patterns| patterns.find(scaled.pass(), Keep::Best(k)));
        self.kernels.best(scaled.pass().with_pattern(&pattern), k, &mut |entry| {
            sink(self.units.raise(&scaled, entry))
        })
    }

    fn entries(&self, pass: Pass, floors: &[f64], sink: Sink) -> Result<()> {
        let (units, scaled) = (&self.units, self.units.scale(pass));
        let lower = |(floor, offset): (&f64, &f64)| {
            ((floor + offset - scaled.level) / units.unit).clamp(UNREACHABLE, FAR)
        };
        let floors: Vec<f64> = floors.iter().zip(&units.offsets[pass.side]).map(lower).collect();
        self.kernels.entries(
            scaled.pass().with_pattern(&self.pattern(scaled.pass())),
            &floors,
            &mut |entry| sink(units.raise(&scaled, entry)),
        )
    }

    fn resident(&self, _: f64) -> Option<Resident<'_>> {
        // If passes are truncated and the device cannot search for tiles itself, its own loop would be dense.
        // Passes that the host drives, with the host's tile search, are then faster.
        let kernels = self
            .kernels
            .loop_kernels()
            .filter(|_| self.patterns.is_none() || self.kernels.searches_tiles())?;
        Some(Resident::new(kernels, vec![ResidentUnits::of(&self.units)]))
    }

    fn release(&self) {
        self.screening_cache.iter().for_each(ScreeningCache::release);
        self.kernels.release();
    }
}
