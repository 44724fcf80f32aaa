//! Every shader variant, through each of naga's translations.

use std::io::Write;
use std::mem::offset_of;
use std::process::{Command, Stdio};

use naga::back::{hlsl, msl, spv};
use naga::valid::{Capabilities, ModuleInfo, ValidationFlags, Validator};
use naga::{Module, TypeInner};
use rayon::prelude::*;

use crate::backend::gpu::TILES;
use crate::backend::gpu::resident::MOST_CHANNELS;
use crate::backend::gpu::select::{Listed, Match};
use crate::backend::gpu::shader::{Aprox, Fill, Kernel, Params, Payload, Source};
use crate::backend::lowered::kernels::Form;
use crate::model::partition::LOW_DIMENSION;

fn variants() -> Vec<Kernel> {
    let mut kernels = vec![Kernel::Axis];
    kernels.extend([0, 1, 4, MOST_CHANNELS].map(|channels| Kernel::Merge { channels }));
    kernels.extend([Aprox::Kl, Aprox::Tv, Aprox::Range, Aprox::Power].map(Kernel::Update));
    kernels
        .extend([Fill::Blend, Fill::Gibbs, Fill::Transpose, Fill::Compare, Fill::Distort].map(Kernel::Array));
    kernels.extend(TILES.map(|quads| Kernel::Array(Fill::Product { quads })));

    let high = LOW_DIMENSION + 1;
    let of_distance = [Form::Square, Form::Root, Form::Power(0.75), Form::Wfr];
    let clouds = of_distance.into_iter().flat_map(|form| (1..=high).map(move |dimension| (form, dimension)));
    for (form, dimension) in clouds.chain([Form::Inner, Form::Stored, Form::Stacked].map(|form| (form, high)))
    {
        let mut payloads =
            vec![Payload::None, Payload::Cost, Payload::Features(4), Payload::Features(MOST_CHANNELS)];
        if of_distance[1..].contains(&form) {
            payloads.extend([4, MOST_CHANNELS].map(Payload::Slopes));
        }
        for source in [false, true].map(|listed| Source::new(form, dimension, listed)) {
            kernels.extend([Kernel::Best(source), Kernel::Entries(source)]);
            for &payload in &payloads {
                let tiles = TILES.into_iter().filter(|&quads| payload.quads(quads) == quads);
                kernels.extend(tiles.map(|quads| Kernel::Reduce { source, quads, payload }));
            }
        }
        if dimension == high {
            kernels
                .extend(TILES.map(|quads| Kernel::Store { source: Source::new(form, high, false), quads }));
        }
    }
    kernels
}

/// Valid with no optional capability.
fn parse(kernel: Kernel) -> (Module, ModuleInfo) {
    let wgsl = kernel.wgsl();
    let module =
        naga::front::wgsl::parse_str(&wgsl).unwrap_or_else(|error| panic!("{}", error.emit_to_string(&wgsl)));
    let info = Validator::new(ValidationFlags::all(), Capabilities::empty()).validate(&module);
    let info = info.unwrap_or_else(|error| panic!("{}", error.emit_to_string(&wgsl)));
    (module, info)
}

fn spirv(module: &Module, info: &ModuleInfo) -> Vec<u32> {
    spv::write_vec(module, info, &spv::Options::default(), None).unwrap()
}

#[test]
fn every_variant_translates() {
    variants().into_par_iter().for_each(|kernel| {
        let (module, info) = parse(kernel);
        assert!(!spirv(&module, &info).is_empty());

        let options = msl::Options { lang_version: (2, 0), ..Default::default() };
        let (metal, translation) = msl::write_string(&module, &info, &options, &Default::default()).unwrap();
        assert!(metal.contains("kernel void") && translation.entry_point_names[0].is_ok(), "{kernel:?}");

        let (mut text, options, pipeline) = (String::new(), hlsl::Options::default(), Default::default());
        let reflection =
            hlsl::Writer::new(&mut text, &options, &pipeline).write(&module, &info, None).unwrap();
        assert!(
            text.contains("[numthreads(64, 1, 1)]") && reflection.entry_point_names[0].is_ok(),
            "{kernel:?}"
        );
    });
}

#[test]
#[ignore = "needs spirv-val, which `scripts/test.sh --all` installs"]
fn every_variant_is_valid_spirv() {
    variants().into_par_iter().for_each(|kernel| {
        let (module, info) = parse(kernel);
        let mut validator = Command::new("spirv-val")
            .args(["--target-env", "vulkan1.1", "-"])
            .stdin(Stdio::piped())
            .spawn()
            .unwrap();
        validator.stdin.take().unwrap().write_all(bytemuck::cast_slice(&spirv(&module, &info))).unwrap();
        assert!(validator.wait().unwrap().success(), "{kernel:?}");
    });
}

#[test]
fn rust_structs_have_the_shaders_layouts() {
    macro_rules! check {
        ($kernel:expr, $name:literal, $type:ty: $($field:ident),+) => {
            let module = parse($kernel).0;
            let found = module.types.iter().find(|(_, found)| found.name.as_deref() == Some($name)).unwrap().1;
            let TypeInner::Struct { members, span } = &found.inner else { panic!("{} is no struct", $name) };
            let is_float = |member: &naga::StructMember| module.types[member.ty].inner.scalar_kind() == Some(naga::ScalarKind::Float);
            let fields: Vec<_> = members.iter().map(|own| (own.name.as_deref().unwrap(), own.offset as usize, is_float(own))).collect();
            let zero: $type = bytemuck::Zeroable::zeroed();
            assert_eq!(fields, [$((stringify!($field), offset_of!($type, $field), std::any::type_name_of_val(&zero.$field) == "f32")),+]);
            assert_eq!(*span as usize, size_of::<$type>());
        };
    }
    let source = Source::new(Form::Square, 2, false);
    check!(Kernel::Axis, "Params", Params: first_quad, end_quad, quads, strips, splits, first_step, end_step, lines, fresh, sharpness, count, origin, shape);
    check!(Kernel::Best(source), "Match", Match: score, column);
    check!(Kernel::Entries(source), "Entry", Listed: row, column, score);
}
