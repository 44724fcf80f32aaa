//! Maximum spanning forests of weighted graphs, by Borůvka's algorithm on a union-find structure: in each
//! round, every component adds the heaviest edge that leaves it.

/// An undirected weighted edge. `ends` holds the indices of its two nodes.
#[derive(Clone, Copy)]
pub(crate) struct Edge {
    pub ends: [u32; 2],
    pub weight: f64,
}

/// Returns the weighted degree of each of the `nodes`: the total weight of its edges.
pub(crate) fn degrees(nodes: usize, edges: &[Edge]) -> Vec<f64> {
    let mut degrees = vec![0.0; nodes];
    for edge in edges {
        edge.ends.iter().for_each(|&end| degrees[end as usize] += edge.weight);
    }
    degrees
}

/// A union-find structure that tracks the connected components of a graph as edges are added.
pub(crate) struct Components {
    parents: Vec<u32>,
}

impl Components {
    pub fn new(nodes: usize) -> Self {
        Self { parents: (0..nodes as u32).collect() }
    }

    /// Returns the representative of the component that contains `node`, halving the path to it on the way.
    fn root(&mut self, mut node: u32) -> u32 {
        while self.parents[node as usize] != node {
            let grandparent = self.parents[self.parents[node as usize] as usize];
            (self.parents[node as usize], node) = (grandparent, grandparent);
        }
        node
    }

    /// Merges the components of the two nodes in `ends`. Returns `false` if they were already connected.
    pub fn join(&mut self, ends: [u32; 2]) -> bool {
        let [first, second] = ends.map(|end| self.root(end));
        self.parents[first.max(second) as usize] = first.min(second);
        first != second
    }

    /// Returns the indices in `edges` of a maximum spanning forest over the current components, found by
    /// Borůvka's algorithm. Only edges of positive weight are used.
    pub fn heaviest_bridges(mut self, edges: &[Edge]) -> Vec<usize> {
        let (mut bridges, mut candidates) = (Vec::new(), (0..edges.len()).collect::<Vec<_>>());
        while !candidates.is_empty() {
            let mut heaviest: Vec<Option<usize>> = vec![None; self.parents.len()];
            candidates.retain(|&index| {
                let roots = edges[index].ends.map(|end| self.root(end) as usize);
                let is_bridge = roots[0] != roots[1] && edges[index].weight > 0.0;
                for root in roots.into_iter().filter(|_| is_bridge) {
                    if heaviest[root].is_none_or(|best| edges[index].weight > edges[best].weight) {
                        heaviest[root] = Some(index);
                    }
                }
                is_bridge
            });
            bridges.extend(heaviest.into_iter().flatten().filter(|&index| self.join(edges[index].ends)));
        }
        bridges
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_lightest_edge_of_each_cycle_is_left_out() {
        let edges =
            [(0, 1, 5.0), (1, 2, 1.0), (0, 2, 4.0), (3, 4, 2.0), (2, 3, 0.5), (1, 4, 0.7), (4, 5, 0.0)]
                .map(|(from, to, weight)| Edge { ends: [from, to], weight });
        let mut bridges = Components::new(6).heaviest_bridges(&edges);
        bridges.sort_unstable();
        assert_eq!(bridges, [0, 2, 3, 5]);
    }
}
