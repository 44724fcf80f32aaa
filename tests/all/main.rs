//! Integration tests of the library's public API. They form one binary, because each test binary has to link
//! wgpu.

/// Turns each `fn name(device: &Device)` into four tests: on the reference backend, the CPU in f64 and in
/// f32, and the GPU.
macro_rules! on_every_backend {
    ($($name:ident),+ $(,)?) => {$(
        mod $name {
            use ferrot::{Device, Precision};

            #[test]
            fn reference() {
                super::$name(&Device::reference());
            }

            #[test]
            fn cpu_f64() {
                super::$name(&Device::cpu(Precision::F64));
            }

            #[test]
            fn cpu_f32() {
                super::$name(&Device::cpu(Precision::F32));
            }

            #[test]
            fn gpu() {
                crate::support::gpu().iter().for_each(super::$name);
            }
        }
    )+};
}

mod acceleration;
mod application;
mod barycenter_hard;
mod barycenter_penalties;
mod barycenters;
mod batch;
mod cases;
mod certificates;
mod conic;
mod default_epsilon;
mod exact;
mod f32_input;
mod far_mass;
mod flows;
mod formulations;
mod grids;
mod gromov;
mod gromov_formulations;
mod gromov_gradients;
mod gromov_large;
mod gromov_oracle;
mod gromov_spaces;
mod hard_inputs;
mod hessians;
mod interface;
mod large;
mod layers;
mod losses;
mod memory;
mod meshes;
mod near_copies;
mod oracle;
mod penalties;
mod plan;
mod properties;
mod solver;
mod source;
mod support;
mod unregularised;
mod wgpu_alone;
mod work;
