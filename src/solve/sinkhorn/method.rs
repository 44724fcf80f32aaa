//! The variants of the iteration.

use std::str::FromStr;

use crate::error::{Error, Result, invalid};

/// How the iterations go. It parses from `auto`, `plain` and `translation-invariant`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Method {
    /// Translation-invariant updates with ε-annealing and Anderson acceleration, coarse to fine, on
    /// block-sparse or stored kernels where those pay.
    #[default]
    Auto,
    /// Log-domain Sinkhorn and nothing else: Algorithm 1 of the paper.
    Plain,
    /// Plain, with the best constant shift of the potentials at each update.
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
