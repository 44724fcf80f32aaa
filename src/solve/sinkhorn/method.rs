//! The public choice among the variants of the Sinkhorn iteration.

use std::str::FromStr;

use crate::error::{Error, Result, invalid};

/// The variant of the Sinkhorn iteration that a solver runs. It parses from `auto`, `plain` and
/// `translation-invariant`, and any other text is an error.
///
/// ```
/// use ferrot::{Device, Method, Problem, Sinkhorn};
///
/// let method: Method = "translation-invariant".parse()?;
/// assert_eq!(method, Method::TranslationInvariant);
///
/// let problem = Problem::from_cost_matrix([[2.0]], [1.0], [1.0])?;
/// let solution = Sinkhorn::default().method(method).solve(&Device::auto(), &problem)?;
/// assert!((solution.transport_cost() - 2.0).abs() < 1e-2);
/// # Ok::<(), ferrot::Error>(())
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Method {
    /// Translation-invariant updates with ε-annealing and Anderson acceleration. Where it is faster, the
    /// solver also works coarse to fine, uses block-sparse or stored kernels, and switches to Newton's
    /// method.
    #[default]
    Auto,
    /// Log-domain Sinkhorn with no acceleration: Algorithm 1 of Séjourné, Peyré and Vialard, *Unbalanced
    /// Optimal Transport, from Theory to Numerics*.
    Plain,
    /// Log-domain Sinkhorn in which each update also adds the optimal constant to one potential and subtracts
    /// it from the other. This removes the slow convergence of plain Sinkhorn when ρ ≫ ε.
    TranslationInvariant,
}

impl FromStr for Method {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        match text {
            "auto" => Ok(Method::Auto),
            "plain" => Ok(Method::Plain),
            "translation-invariant" => Ok(Method::TranslationInvariant),
            _ => Err(invalid("method", format!("{text:?} is none of auto, plain, translation-invariant"))),
        }
    }
}
