//! Tests that a GPU's matrix units (tensor cores) are used when they work, and avoided when they give wrong
//! answers. The other tests in this folder check their results, on an adapter that has them.

use std::sync::Arc;

use super::{as_hardware, gpu_with};
use crate::backend::gpu::{Context, KernelFamily, Tiling, Tuning};
use crate::device::known_answers::check_once;

/// Returns the tilings that the known-answer checks select for the high-dimension softmin and for matrix
/// products, under a discrete GPU's tuning, when `miscompile` rewrites every shader.
fn checked_tilings(miscompile: fn(String) -> String) -> [Tiling; 2] {
    let (_, context): (_, Arc<Context>) =
        gpu_with(|own| Tuning { may_tune: true, miscompile, ..as_hardware(own) }).expect("a GPU");
    [KernelFamily::HighDimension, KernelFamily::Product].map(|family| {
        check_once(&context, family).unwrap();
        context.tile(family)
    })
}

#[test]
#[ignore = "needs an adapter with matrix units; `scripts/test.sh --all` installs one"]
fn matrix_units_are_taken_unless_they_are_wrong() {
    assert!(matches!(checked_tilings(|wgsl| wgsl), [Tiling::MatrixUnits(_), Tiling::MatrixUnits(_)]));
    // Two simulated faults: the low f16 halves are lost, as on a device that flushes them to zero, and a
    // matrix fragment is loaded transposed.
    assert_eq!(checked_tilings(|wgsl| wgsl.replace("packed(x - high)", "vec2u(0u)")), [Tiling::Staged; 2]);
    assert_eq!(
        checked_tilings(|wgsl| wgsl.replace("coopLoadT<Columns>", "coopLoad<Columns>")),
        [Tiling::Staged; 2]
    );
}
