//! The pairs that the simplex may use, listed under each of their two points.

use std::hash::{DefaultHasher, Hash, Hasher};

/// A point of a, a point of b numbered after all of a's, and their cost.
pub(super) type Pair = (u32, u32, f64);

/// A number that looks random and is repeatable, to spread the points' choices among tied partners.
pub(super) fn scatter(point: usize, draw: usize) -> usize {
    let mut hasher = DefaultHasher::new();
    (point as u32, draw as u32).hash(&mut hasher);
    hasher.finish() as usize
}

pub(super) struct Candidates {
    len_a: usize,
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

    /// A point's partners, with their costs.
    #[inline]
    pub fn of(&self, point: u32) -> impl Iterator<Item = (u32, f64)> + Clone {
        let range = self.starts[point as usize]..self.starts[point as usize + 1];
        self.partners[range.clone()].iter().copied().zip(self.costs[range].iter().copied())
    }

    pub fn pairs(&self) -> impl Iterator<Item = Pair> + Clone {
        (0..self.len_a as u32).flat_map(|i| self.of(i).map(move |(j, cost)| (i, j, cost)))
    }

    /// The listed pairs that pass `keep`, and `more`, each once.
    pub fn revise(&mut self, keep: impl Fn(Pair) -> bool, mut more: Vec<Pair>) {
        more.sort_unstable_by_key(|pair| pair.0);
        let mut pairs = Vec::with_capacity(self.len() + more.len());
        let mut more = more.into_iter().peekable();
        // The last row in which each column was seen.
        let mut seen = vec![u32::MAX; self.starts.len()];
        for i in 0..self.len_a as u32 {
            let kept = self.of(i).map(|(j, cost)| (i, j, cost)).filter(|&pair| keep(pair));
            let row = kept.chain(std::iter::from_fn(|| more.next_if(|pair| pair.0 == i)));
            pairs.extend(row.filter(|pair| std::mem::replace(&mut seen[pair.1 as usize], i) != i));
        }
        self.list(&pairs);
    }

    /// A counting sort by either point.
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
