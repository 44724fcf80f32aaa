//! The sparse set of candidate pairs on which the network simplex works, stored as adjacency lists.

use std::hash::{DefaultHasher, Hash, Hasher};

/// A candidate edge of the network simplex, as `(i, j, cost)`, where `i` indexes a's points and `j` indexes
/// b's, offset to follow all of a's.
pub(super) type Pair = (u32, u32, f64);

/// Returns a deterministic hash of `point` and `draw`, used as a random number to spread the points' choices
/// among tied partners.
pub(super) fn pseudo_random(point: usize, draw: usize) -> usize {
    let mut hasher = DefaultHasher::new();
    (point as u32, draw as u32).hash(&mut hasher);
    hasher.finish() as usize
}

/// The pairs that the network simplex may use, in compressed sparse row form. Each pair is listed under both
/// of its points, which are numbered with a's first.
pub(super) struct Candidates {
    len_a: usize,
    /// For each point, the offset of its list in `partners` and `costs`, followed by their total length.
    starts: Vec<usize>,
    partners: Vec<u32>,
    costs: Vec<f64>,
}

impl Candidates {
    pub fn new([len_a, len_b]: [usize; 2]) -> Self {
        Self { len_a, starts: vec![0; len_a + len_b + 1], partners: Vec::new(), costs: Vec::new() }
    }

    pub fn len(&self) -> usize {
        self.costs.len() / 2
    }

    pub fn degree(&self, point: u32) -> usize {
        self.starts[point as usize + 1] - self.starts[point as usize]
    }

    /// Returns the candidate partners of `point`, each with the pair's cost.
    #[inline]
    pub fn of(&self, point: u32) -> impl Iterator<Item = (u32, f64)> + Clone {
        let range = self.starts[point as usize]..self.starts[point as usize + 1];
        self.partners[range.clone()].iter().copied().zip(self.costs[range].iter().copied())
    }

    pub fn pairs(&self) -> impl Iterator<Item = Pair> + Clone {
        (0..self.len_a as u32).flat_map(|i| self.of(i).map(move |(j, cost)| (i, j, cost)))
    }

    /// Removes the pairs that fail `keep`, and adds those in `more`, without duplicates.
    pub fn revise(&mut self, keep: impl Fn(Pair) -> bool, mut more: Vec<Pair>) {
        more.sort_unstable_by_key(|pair| pair.0);
        let mut pairs = Vec::with_capacity(self.len() + more.len());
        let mut more = more.into_iter().peekable();
        // For each column, the last row in which it was seen, to detect duplicates.
        let mut seen = vec![u32::MAX; self.starts.len()];
        for i in 0..self.len_a as u32 {
            let kept = self.of(i).map(|(j, cost)| (i, j, cost)).filter(|&pair| keep(pair));
            let row = kept.chain(std::iter::from_fn(|| more.next_if(|pair| pair.0 == i)));
            pairs.extend(row.filter(|pair| std::mem::replace(&mut seen[pair.1 as usize], i) != i));
        }
        self.list(&pairs);
    }

    /// Rebuilds the adjacency lists from `pairs` by a counting sort, listing each pair under both of its
    /// points.
    fn list(&mut self, pairs: &[Pair]) {
        let entries = || pairs.iter().flat_map(|&(i, j, cost)| [(i, j, cost), (j, i, cost)]);
        self.starts.fill(0);
        entries().for_each(|(point, ..)| self.starts[point as usize + 1] += 1);
        (1..self.starts.len()).for_each(|point| self.starts[point] += self.starts[point - 1]);
        self.partners.resize(2 * pairs.len(), 0);
        self.costs.resize(2 * pairs.len(), 0.0);
        let mut next = self.starts.clone();
        entries().for_each(|(point, partner, cost)| {
            let slot = &mut next[point as usize];
            (self.partners[*slot], self.costs[*slot]) = (partner, cost);
            *slot += 1;
        });
    }
}
