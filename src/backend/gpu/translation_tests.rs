//! Every shader variant, through each of naga's translations.

use std::io::Write;

use std::process::{Command, Stdio};

use naga::back::{hlsl, msl, spv};
use naga::valid::{Capabilities, ModuleInfo, ValidationFlags, Validator};
use naga::{Module, TypeInner};
use rayon::prelude::*;

use super::geometry::MAX_CHANNELS;
use super::params::{
    AxisParams, BestParams, BlendParams, BlockParams, CompareParams, DistortParams, EntriesParams,
    ListedEntry, Match, MergeParams, ProductParams, ReduceParams, TransposeParams, UpdateParams,
    WindowParams,
};
use super::shader::{ArrayKernel, Kernel, Payload, Source};
use super::tuning::TILES;
use crate::model::Entropy;
use crate::numeric::kd_order::LOW_DIMENSION;
use crate::ops::lowering::kernels::Form;

fn variants() -> Vec<Kernel> {
    let mut kernels = vec![Kernel::Axis];
    kernels.extend([0, 1, 4, MAX_CHANNELS].map(|channels| Kernel::Merge { channels }));
    kernels.extend(Entropy::EXAMPLES.map(|entropy| Kernel::Update(entropy.aprox_shader())));
    kernels.extend(
        [
            ArrayKernel::Blend,
            ArrayKernel::Gibbs,
            ArrayKernel::Transpose,
            ArrayKernel::Compare,
            ArrayKernel::Distort,
        ]
        .map(Kernel::Array),
    );
    kernels.extend(TILES.map(|quads| Kernel::Array(ArrayKernel::Product { quads })));

    let high = LOW_DIMENSION + 1;
    let of_distance = [Form::Square, Form::Root, Form::Power(0.75), Form::Wfr];
    let clouds = of_distance.into_iter().flat_map(|form| (1..=high).map(move |dimension| (form, dimension)));
    for (form, dimension) in
        clouds.chain([Form::Inner, Form::Stored, Form::BlockDiagonal].map(|form| (form, high)))
    {
        let mut payloads =
            vec![Payload::None, Payload::Cost, Payload::Features(4), Payload::Features(MAX_CHANNELS)];
        if of_distance[1..].contains(&form) {
            payloads.extend([4, MAX_CHANNELS].map(Payload::Slopes));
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

/// The name, offset and type of each scalar in a WGSL struct, with offsets from the end of a leading struct.
fn scalar_fields(kernel: Kernel, name: &str) -> Vec<(String, usize, &'static str)> {
    let module = parse(kernel).0;
    let found = module.types.iter().find(|(_, found)| found.name.as_deref() == Some(name)).unwrap().1;
    let TypeInner::Struct { members, .. } = &found.inner else { panic!("{name} is no struct") };
    let (header, scalars) = match module.types[members[0].ty].inner {
        TypeInner::Struct { span, .. } => (span.next_multiple_of(16), &members[1..]),
        _ => (0, &members[..]),
    };
    let field = |member: &naga::StructMember| {
        let is_float = module.types[member.ty].inner.scalar_kind() == Some(naga::ScalarKind::Float);
        (
            member.name.clone().unwrap(),
            (member.offset - header) as usize,
            if is_float { "f32" } else { "u32" },
        )
    };
    scalars.iter().map(field).collect()
}

#[test]
fn rust_structs_have_the_shaders_layouts() {
    let source = Source::new(Form::Square, 2, false);
    let reduce = Kernel::Reduce { source, quads: 1, payload: Payload::None };
    for (kernel, name, fields) in [
        (reduce, "Window", WindowParams::FIELDS),
        (reduce, "Params", ReduceParams::FIELDS),
        (Kernel::Best(source), "Params", BestParams::FIELDS),
        (Kernel::Best(source), "Match", Match::FIELDS),
        (Kernel::Entries(source), "Params", EntriesParams::FIELDS),
        (Kernel::Entries(source), "Entry", ListedEntry::FIELDS),
        (Kernel::Merge { channels: 0 }, "Params", MergeParams::FIELDS),
        (Kernel::Update(Entropy::EXAMPLES[0].aprox_shader()), "Params", UpdateParams::FIELDS),
        (Kernel::Axis, "Params", AxisParams::FIELDS),
        (Kernel::Array(ArrayKernel::Gibbs), "Block", BlockParams::FIELDS),
        (Kernel::Array(ArrayKernel::Product { quads: 1 }), "Params", ProductParams::FIELDS),
        (Kernel::Array(ArrayKernel::Blend), "Params", BlendParams::FIELDS),
        (Kernel::Array(ArrayKernel::Transpose), "Params", TransposeParams::FIELDS),
        (Kernel::Array(ArrayKernel::Compare), "Params", CompareParams::FIELDS),
        (Kernel::Array(ArrayKernel::Distort), "Params", DistortParams::FIELDS),
    ] {
        let expected: Vec<_> =
            fields.iter().map(|&(name, offset, kind)| (name.to_owned(), offset, kind)).collect();
        assert_eq!(scalar_fields(kernel, name), expected, "{name} of {kernel:?}");
    }
}
