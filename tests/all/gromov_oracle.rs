//! A reference for the Gromov-Wasserstein tests: the objective, the conic cost and the fixed-point update,
//! each evaluated from its definition in O(N²M²) time.

use ferrot::{Device, GromovProblem, Matrix, Penalty, Problem, Sinkhorn, Space};

/// The penalty on one marginal of the plan, with its strength ρ.
#[derive(Clone, Copy, Debug)]
pub enum Marginal {
    Balanced,
    Kl(f64),
    Berg(f64),
}

/// A Gromov-Wasserstein problem whose parameters the tests can read.
#[derive(Clone, Debug)]
pub struct GromovCase {
    pub spaces: [Space; 2],
    pub marginals: [Marginal; 2],
    pub epsilon: f64,
    pub exponent: f64,
    /// For a fused problem, each side's feature vectors, and the trade-off θ that weights the distortion
    /// against them.
    pub features: Option<([Matrix; 2], f64)>,
}

/// Returns the tensor square of `values`: the product of every ordered pair.
fn square(values: &[f64]) -> Vec<f64> {
    values.iter().flat_map(|x| values.iter().map(move |y| x * y)).collect()
}

/// Returns the row sums and the column sums of `plan`.
fn sums(plan: &Matrix) -> [Vec<f64>; 2] {
    let (rows, columns) = (0..plan.nrows(), 0..plan.ncols());
    [
        rows.clone().map(|i| plan.row(i).iter().sum()).collect(),
        columns.map(|j| rows.clone().map(|i| plan[(i, j)]).sum()).collect(),
    ]
}

fn dot(x: &[f64], y: &[f64]) -> f64 {
    x.iter().zip(y).map(|(x, y)| x * y).sum()
}

/// Returns Σ μ log(μ/ν), which is the KL divergence without its mass terms.
fn entropy(mu: &[f64], nu: &[f64]) -> f64 {
    mu.iter().zip(nu).filter(|pair| *pair.0 > 0.0).map(|(mu, nu)| mu * (mu / nu).ln()).sum()
}

impl Marginal {
    /// Returns the library's penalty for this marginal. `berg_scale` multiplies ρ, for Berg's penalty only.
    fn penalty(self, berg_scale: f64) -> Penalty {
        match self {
            Marginal::Balanced => Penalty::balanced(),
            Marginal::Kl(rho) => Penalty::kl(rho),
            Marginal::Berg(rho) => Penalty::berg(rho * berg_scale),
        }
    }
}

impl GromovCase {
    pub fn new(spaces: [Space; 2], marginals: [Marginal; 2], epsilon: f64) -> Self {
        Self { spaces, marginals, epsilon, exponent: 2.0, features: None }
    }

    pub fn problem(&self) -> GromovProblem {
        let problem = GromovProblem::new(&self.spaces[0], &self.spaces[1])
            .epsilon(self.epsilon)
            .exponent(self.exponent)
            .penalty_a(self.marginals[0].penalty(1.0))
            .penalty_b(self.marginals[1].penalty(1.0));
        match &self.features {
            Some(([a, b], trade_off)) => problem.features(a, b, *trade_off),
            None => problem,
        }
    }

    fn table(&self, entry: impl Fn(usize, usize) -> f64) -> Vec<f64> {
        let [rows, columns] = self.spaces.each_ref().map(|space| space.weights().len());
        (0..rows * columns).map(|at| entry(at / columns, at % columns)).collect()
    }

    pub fn feature_costs(&self) -> Vec<f64> {
        let cost =
            |[a, b]: &[Matrix; 2], i, j| a.row(i).iter().zip(b.row(j)).map(|(x, y)| (x - y).powi(2)).sum();
        self.table(|i, j| self.features.as_ref().map_or(0.0, |features| cost(&features.0, i, j)))
    }

    fn reference(&self) -> Vec<f64> {
        self.table(|i, j| self.spaces[0].weights()[i] * self.spaces[1].weights()[j])
    }

    /// Returns half the gradient of the distortion at `plan`, as a row-major N × M matrix.
    fn contraction(&self, plan: &Matrix) -> Vec<f64> {
        let [a, b] = self.spaces.each_ref().map(|space| space.distances().unwrap());
        let power = |gap: f64| gap.abs().powf(self.exponent);
        let tensor =
            |i, j| self.table(|k, l| power(a[(i, k)] - b[(j, l)]).midpoint(power(a[(k, i)] - b[(l, j)])));
        self.table(|i, j| dot(&tensor(i, j), plan.as_slice()))
    }

    pub fn distortion(&self, plan: &Matrix) -> f64 {
        dot(&self.contraction(plan), plan.as_slice())
    }

    /// Returns the Gromov-Wasserstein objective of `plan`, first without the entropic term and then with it.
    pub fn objectives(&self, plan: &Matrix) -> [f64; 2] {
        let (theta, mass) =
            (self.features.as_ref().map_or(1.0, |features| features.1), plan.as_slice().iter().sum::<f64>());
        let mut value = theta * self.distortion(plan)
            + (1.0 - theta) * mass * dot(&self.feature_costs(), plan.as_slice());
        for ((kind, marginal), space) in self.marginals.iter().zip(sums(plan)).zip(&self.spaces) {
            if !matches!(kind, Marginal::Balanced) {
                value += kind.penalty(1.0).divergence(square(&marginal), square(space.weights())).unwrap();
            }
        }
        [
            value,
            value
                + Penalty::kl(self.epsilon)
                    .divergence(square(plan.as_slice()), square(&self.reference()))
                    .unwrap(),
        ]
    }

    /// Returns the conic Gromov-Wasserstein cost of `plan` lifted to the cone, where each point's weight is
    /// divided among its pairs in proportion to the plan. Both penalties must be KL.
    pub fn conic_cost(&self, plan: &Matrix) -> f64 {
        let [Marginal::Kl(rho_a), Marginal::Kl(rho_b)] = self.marginals else { panic!("it needs KL") };
        let ([a, b], marginals) =
            (self.spaces.each_ref().map(|space| space.distances().unwrap()), sums(plan));
        let carried = |side: usize, point: usize, mass: f64| {
            self.spaces[side].weights()[point] * mass / marginals[side][point]
        };
        // The cone cost between the masses r and s is the minimum over the matched mass θ of
        // θ · cost + ρ_a KL(θ | r) + ρ_b KL(θ | s), found here by ternary search.
        let cone_cost = |cost: f64, r: f64, s: f64| {
            let kl = |theta: f64, mass: f64| theta * (theta / mass).ln() - theta + mass;
            let total = |theta: f64| theta * cost + rho_a * kl(theta, r) + rho_b * kl(theta, s);
            let narrow = |[low, high]: [f64; 2], _| {
                let [left, right] = [(2.0 * low + high) / 3.0, (low + 2.0 * high) / 3.0];
                if total(left) < total(right) { [low, right] } else { [left, high] }
            };
            // With a mass this small the matched mass is negligible, and the search would underflow.
            if r.min(s) < 1e-100 {
                rho_a * r + rho_b * s
            } else {
                total((0..60).fold([0.0, r.max(s)], narrow)[1])
            }
        };
        let row = |i, j| {
            let term = |k, l| {
                let (first, second) = (plan[(i, j)], plan[(k, l)]);
                let cost = (a[(i, k)] - b[(j, l)]).abs().powf(self.exponent);
                cone_cost(
                    cost,
                    carried(0, i, first) * carried(0, k, second),
                    carried(1, j, first) * carried(1, l, second),
                )
            };
            self.table(term).iter().sum()
        };
        self.table(row).iter().sum()
    }

    /// Returns Σ|π′ − π| / m(π), where m is the total mass, π is `plan`, and π′ solves the entropic transport
    /// problem linearised at π (the update of Séjourné, Peyré and Vialard). It is 0 at a stationary plan.
    pub fn movement(&self, plan: &Matrix) -> f64 {
        let (theta, mass) =
            (self.features.as_ref().map_or(1.0, |features| features.1), plan.as_slice().iter().sum::<f64>());
        let (weights, features) = (self.spaces.each_ref().map(Space::weights), self.feature_costs());
        let masses = weights.map(|weights| weights.iter().sum::<f64>());
        let mut constant = self.epsilon * entropy(plan.as_slice(), &self.reference())
            + (1.0 - theta) / 2.0 * dot(&features, plan.as_slice());
        for (side, marginal) in sums(plan).iter().enumerate() {
            constant += match self.marginals[side] {
                Marginal::Balanced => 0.0,
                Marginal::Kl(rho) => rho * entropy(marginal, weights[side]),
                Marginal::Berg(rho) => rho * (mass - masses[side]),
            };
        }
        let costs = self
            .contraction(plan)
            .into_iter()
            .zip(features)
            .map(|(own, feature)| (theta * own + constant) / mass + (1.0 - theta) / 2.0 * feature);
        let problem = Problem::from_cost_matrix(
            Matrix::from_row_major(plan.nrows(), plan.ncols(), costs).unwrap(),
            weights[0],
            weights[1],
        )
        .unwrap()
        .epsilon(self.epsilon)
        .penalty_a(self.marginals[0].penalty(masses[0] / mass))
        .penalty_b(self.marginals[1].penalty(masses[1] / mass));
        let next = Sinkhorn::default()
            .tolerance(1e-10)
            .solve(&Device::reference(), &problem)
            .unwrap()
            .plan()
            .to_dense()
            .unwrap();
        next.as_slice().iter().zip(plan.as_slice()).map(|(x, y)| (x - y).abs()).sum::<f64>() / mass
    }
}
