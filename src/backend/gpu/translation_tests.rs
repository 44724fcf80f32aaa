//! Checks that naga validates every shader variant and translates it to SPIR-V, MSL and HLSL, and that the
//! Rust structs have the same layouts as their WGSL twins.

use std::collections::HashSet;
use std::fs;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use naga::back::{hlsl, msl, spv};
use naga::proc::{BoundsCheckPolicies, BoundsCheckPolicy};
use naga::valid::{Capabilities, ModuleInfo, ValidationFlags, Validator};
use naga::{Module, TypeInner};
use rayon::prelude::*;

use super::chunks::MAX_CHANNELS;
use super::params::{
    AxisParams, BarycenterProgress, BestParams, BlendParams, BlockParams, CombineParams, CompareParams,
    CountParams, DistortParams, EntriesParams, HalvesParams, IterationParams, IterationState, ListedEntry,
    LogEntry, Match, MergeParams, PassState, PreciseParams, ProductParams, ReduceParams, RowsParams,
    ScreenParams, SearchParams, SpreadParams, TransposeParams, WindowParams, WrittenRow,
};
use super::reduce::tiling_for;
use super::shader::{
    ArrayKernel, ColumnWalk, Payload, PreciseCost, PreciseKernel, ScoreInput, ScreenKernel, Shader, Tiling,
    UpdateKind, UpdateOptions,
};
use super::tuning::KernelFamily;
use crate::model::{Entropy, Side};
use crate::numeric::kd_order::LOW_DIMENSION;
use crate::ops::lowering::kernels::Form;

const OF_DISTANCE: [Form; 5] = [Form::Square, Form::Absolute, Form::Root, Form::Power(0.75), Form::Wfr];
const HIGH_DIMENSION: usize = LOW_DIMENSION + 1;

/// Returns the shader variants whose validation and translation are tested, without duplicates.
fn variants() -> Vec<Shader> {
    let mut kernels = vec![Shader::Axis, Shader::CountTiles, Shader::Halves, Shader::WriteRows];
    let checks = [0, 1].map(|channels| ScreenKernel::Check { channels });
    let around = [
        ScreenKernel::Drift,
        ScreenKernel::Renew,
        ScreenKernel::Adopt,
        ScreenKernel::Tally,
        ScreenKernel::SampledSoftmin,
    ];
    kernels.extend(around.into_iter().chain(checks).map(Shader::Screen));
    for is_batch in [false, true] {
        kernels.extend([0, 1, 4, MAX_CHANNELS].map(|channels| Shader::MergeSums { channels, is_batch }));
        kernels.push(Shader::MergeFeatures { is_batch });
    }
    kernels.extend(
        [(0, false), (0, true), (1, false)]
            .map(|(channels, is_batch)| Shader::MergeSoftmin { channels, is_batch }),
    );
    for (a, b) in Entropy::EXAMPLES.into_iter().flat_map(|a| Entropy::EXAMPLES.map(|b| (a, b))) {
        let aprox = [a.aprox_shader(), b.aprox_shader()];
        kernels.extend([8, 16].into_iter().flat_map(|fan| {
            [UpdateKind::PlainUpdate(Side::A), UpdateKind::MixedUpdate]
                .map(|duty| Shader::Iteration(duty, UpdateOptions { aprox, fan }))
        }));
    }
    for fan in [8, 16] {
        let control = UpdateOptions { aprox: [Entropy::EXAMPLES[0].aprox_shader(); 2], fan };
        let duties = [
            UpdateKind::Scatter,
            UpdateKind::PlainUpdate(Side::B),
            UpdateKind::Gather(Side::A),
            UpdateKind::Gather(Side::B),
        ];
        kernels.extend(duties.map(|duty| Shader::Iteration(duty, control)));
        kernels.push(Shader::CombineBarycenter { fan });
    }

    let arrays = [
        ArrayKernel::Blend,
        ArrayKernel::Gibbs,
        ArrayKernel::Transpose,
        ArrayKernel::Compare,
        ArrayKernel::Distort,
    ];
    let products = KernelFamily::Product.tiles().iter().copied().map(ArrayKernel::Product);
    kernels.extend(arrays.into_iter().chain(products).map(Shader::Array));

    let clouds =
        OF_DISTANCE.into_iter().flat_map(|form| (1..=HIGH_DIMENSION).map(move |dimension| (form, dimension)));
    let others = [Form::Inner, Form::Stored, Form::BlockDiagonal].map(|form| (form, HIGH_DIMENSION));
    kernels.extend(clouds.chain(others).flat_map(|(form, dimension)| variants_over_pairs(form, dimension)));
    kernels.extend(precise_variants());
    let mut seen = HashSet::new();
    kernels.retain(|&kernel| seen.insert(kernel));
    kernels
}

/// Returns the variants of the kernels that visit pairs, for one form of cost and one dimension.
fn variants_over_pairs(form: Form, dimension: usize) -> Vec<Shader> {
    let (source, mut kernels) = (ScoreInput::new(form, dimension), Vec::new());
    let mut payloads =
        vec![Payload::None, Payload::Cost, Payload::Features(4), Payload::Features(MAX_CHANNELS)];
    if OF_DISTANCE[2..].contains(&form) {
        payloads.extend([4, MAX_CHANNELS].map(Payload::Slopes));
    }
    let (mut tilings, mut walks) =
        (KernelFamily::LowDimension.tiles().to_vec(), vec![ColumnWalk::All, ColumnWalk::Listed]);
    if dimension <= LOW_DIMENSION {
        tilings.extend((form == Form::Square).then_some(Tiling::Centred));
        walks.push(ColumnWalk::Masked);
        kernels.extend([4, 8].map(|fan| Shader::SearchTiles { source, fan }));
    } else if !matches!(form, Form::Stored | Form::BlockDiagonal) {
        kernels.extend([1, 2, 4].map(|vec4s| Shader::Store { source, vec4s }));
        kernels.extend(variants_in_blocks(
            form,
            &[ColumnWalk::All, ColumnWalk::OwnSlot, ColumnWalk::Kept, ColumnWalk::Screening],
        ));
    } else if form == Form::Stored {
        kernels.extend(variants_in_blocks(form, &[ColumnWalk::All]));
    }
    kernels.extend(
        walks[..2].iter().flat_map(|&walk| [Shader::Best(source, walk), Shader::Entries(source, walk)]),
    );
    walks.push(ColumnWalk::OwnSlot);
    let passes = walks.into_iter().flat_map(|walk| payloads.iter().map(move |&payload| (walk, payload)));
    for (walk, payload) in passes {
        kernels.extend(tilings.iter().map(|&tiling| Shader::Reduce {
            source,
            walk,
            tiling: tiling_for(tiling, walk, payload),
            payload,
        }));
    }
    kernels
}

/// Returns the variants of the reduction under the 64 x 64 block tilings, for each of `walks`.
fn variants_in_blocks(form: Form, walks: &[ColumnWalk]) -> Vec<Shader> {
    let (source, mut kernels) = (ScoreInput::new(form, HIGH_DIMENSION), Vec::new());
    let tilings = KernelFamily::HighDimension
        .tiles()
        .iter()
        .filter(|&&tiling| tiling == Tiling::Staged || tiling.is_block() && form == Form::Inner);
    let mut read_only = vec![Payload::Cost, Payload::Product { sloped: false }];
    read_only.extend(OF_DISTANCE[2..].contains(&form).then_some(Payload::Product { sloped: true }));
    for (&tiling, &walk) in tilings.flat_map(|tiling| walks.iter().map(move |walk| (tiling, walk))) {
        let mut payloads = vec![Payload::None];
        payloads.extend(matches!(walk, ColumnWalk::Kept | ColumnWalk::Screening).then_some(Payload::Draw));
        payloads.extend(read_only.iter().filter(|_| walk != ColumnWalk::Screening));
        kernels.extend(payloads.into_iter().map(|payload| Shader::Reduce { source, walk, tiling, payload }));
    }
    kernels
}

fn precise_variants() -> Vec<Shader> {
    let mut kernels = Vec::new();
    for cost in OF_DISTANCE.into_iter().chain([Form::Inner]).filter_map(PreciseCost::new) {
        for (kind, walk) in [PreciseKernel::Softmin, PreciseKernel::Best]
            .into_iter()
            .flat_map(|kind| [(kind, ColumnWalk::All), (kind, ColumnWalk::Listed)])
        {
            kernels.extend([false, true].map(|is_f64| Shader::Precise { kind, cost, walk, is_f64 }));
        }
    }
    kernels
}

fn uses_f64(kernel: Shader) -> bool {
    matches!(kernel, Shader::Precise { is_f64: true, .. })
}

fn uses_matrix_units(kernel: Shader) -> bool {
    matches!(
        kernel,
        Shader::Reduce { tiling: Tiling::MatrixUnits(_), .. }
            | Shader::Array(ArrayKernel::Product(Tiling::MatrixUnits(_)))
    )
}

/// Parses and validates `kernel`, and panics if it is invalid. No optional capability is allowed, except
/// those of matrix units or f64 for the variants that use them.
fn parse(kernel: Shader) -> (Module, ModuleInfo) {
    let wgsl = kernel.wgsl();
    let module =
        naga::front::wgsl::parse_str(&wgsl).unwrap_or_else(|error| panic!("{}", error.emit_to_string(&wgsl)));
    let needed = Capabilities::COOPERATIVE_MATRIX | Capabilities::SHADER_FLOAT16 | Capabilities::SUBGROUP;
    let mut capabilities = if uses_matrix_units(kernel) { needed } else { Capabilities::empty() };
    capabilities.set(Capabilities::FLOAT64, uses_f64(kernel));
    let info = Validator::new(ValidationFlags::all(), capabilities).validate(&module);
    let info = info.unwrap_or_else(|error| panic!("{}", error.emit_to_string(&wgsl)));
    (module, info)
}

/// Translates `module` to SPIR-V, with the options that wgpu uses on a Vulkan 1.1 device with robust buffer
/// access.
fn spirv(module: &Module, info: &ModuleInfo) -> Vec<u32> {
    let options = spv::Options {
        lang_version: (1, 3),
        bounds_check_policies: BoundsCheckPolicies {
            index: BoundsCheckPolicy::Restrict,
            ..Default::default()
        },
        zero_initialize_workgroup_memory: spv::ZeroInitializeWorkgroupMemoryMode::None,
        ..Default::default()
    };
    spv::write_vec(module, info, &options, None).unwrap()
}

/// Returns the debug form of `kernel`, with each WGSL piece's file name in place of its source text.
fn describe(kernel: Shader) -> String {
    let shaders = Path::new(env!("CARGO_MANIFEST_DIR")).join("shaders");
    let pieces = ["aprox", "costs", "sources", "precise/costs"]
        .into_iter()
        .flat_map(|folder| fs::read_dir(shaders.join(folder)).unwrap());
    pieces.map(|piece| piece.unwrap().path()).fold(format!("{kernel:?}"), |description, path| {
        description.replace(
            &format!("{:?}", fs::read_to_string(&path).unwrap()),
            &path.file_stem().unwrap().to_string_lossy(),
        )
    })
}

/// Translates every shader variant to SPIR-V and, where it can run there, to MSL and HLSL. If
/// `FERROT_SHADER_DIR` names a folder, the translations are written there, for `scripts/platforms.sh` to
/// compile.
#[test]
fn every_variant_translates() {
    let folder = std::env::var_os("FERROT_SHADER_DIR").map(PathBuf::from);
    variants().into_par_iter().enumerate().for_each(|(index, kernel)| {
        let (module, info) = parse(kernel);
        let words = spirv(&module, &info);
        assert!(!words.is_empty());
        let keep = |extension: &str, bytes: &[u8]| {
            folder
                .iter()
                .for_each(|folder| fs::write(folder.join(format!("{index:04}.{extension}")), bytes).unwrap())
        };
        // Variants in f64 run only on Vulkan, so they need no other translation.
        if uses_f64(kernel) {
            keep("txt", describe(kernel).as_bytes());
            return keep("spv", bytemuck::cast_slice(&words));
        }

        let options = msl::Options {
            lang_version: if uses_matrix_units(kernel) { (2, 3) } else { (2, 0) },
            ..Default::default()
        };
        let (metal, translation) = msl::write_string(&module, &info, &options, &Default::default()).unwrap();
        assert!(metal.contains("kernel void") && translation.entry_point_names[0].is_ok(), "{kernel:?}");

        // Skip HLSL and the saved files for matrix units: DX12 has none, and Tint, Google's WGSL compiler,
        // uses other names for them.
        if uses_matrix_units(kernel) {
            return;
        }
        let options = hlsl::Options { zero_initialize_workgroup_memory: false, ..Default::default() };
        let (mut text, pipeline) = (String::new(), Default::default());
        let reflection =
            hlsl::Writer::new(&mut text, &options, &pipeline).write(&module, &info, None).unwrap();
        assert!(text.contains("[numthreads(") && reflection.entry_point_names[0].is_ok(), "{kernel:?}");

        if folder.is_some() {
            keep("txt", describe(kernel).as_bytes());
            keep("wgsl", kernel.wgsl().as_bytes());
            keep("spv", bytemuck::cast_slice(&words));
            keep("hlsl", text.as_bytes());
        }
    });
}

#[test]
#[ignore = "needs spirv-val, which `scripts/test.sh --all` installs"]
fn every_variant_is_valid_spirv() {
    assert_valid_spirv(|kernel| !uses_matrix_units(kernel));
}

#[test]
#[ignore = "needs a newer spirv-val than Debian 12's, which `scripts/test.sh --all` installs"]
fn every_variant_on_matrix_units_is_valid_spirv() {
    assert_valid_spirv(uses_matrix_units);
}

fn assert_valid_spirv(is_wanted: fn(Shader) -> bool) {
    variants().into_par_iter().filter(|&kernel| is_wanted(kernel)).for_each(|kernel| {
        let (module, info) = parse(kernel);
        let mut validator = Command::new("spirv-val")
            .args(["--target-env", "vulkan1.1", "-"])
            .stdin(Stdio::piped())
            .spawn()
            .unwrap();
        let mut words = spirv(&module, &info);
        if uses_matrix_units(kernel) {
            // With matrix units, wgpu enables `vulkanMemoryModelDeviceScope` for atomics, but naga 31 does
            // not declare it. Insert that `OpCapability` after the five words of the SPIR-V header.
            words.splice(5..5, [2 << 16 | 17, 5_346]);
        }
        validator.stdin.take().unwrap().write_all(bytemuck::cast_slice(&words)).unwrap();
        assert!(validator.wait().unwrap().success(), "{}", describe(kernel));
    });
}

/// Returns the name, byte offset and type of each scalar field of the WGSL struct `name` in `kernel`. If the
/// first member is itself a struct, it is skipped, and offsets count from its padded end.
fn scalar_fields(kernel: Shader, name: &str) -> Vec<(String, usize, &'static str)> {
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
    let source = ScoreInput::new(Form::Square, 2);
    let reduce =
        Shader::Reduce { source, walk: ColumnWalk::All, tiling: Tiling::Centred, payload: Payload::None };
    let update = Shader::Iteration(
        UpdateKind::MixedUpdate,
        UpdateOptions { aprox: [Entropy::EXAMPLES[0].aprox_shader(); 2], fan: 8 },
    );
    let (best, entries) = (Shader::Best(source, ColumnWalk::All), Shader::Entries(source, ColumnWalk::All));
    for (kernel, name, fields) in [
        (reduce, "Window", WindowParams::FIELDS),
        (reduce, "Params", ReduceParams::FIELDS),
        (reduce, "PassState", PassState::FIELDS),
        (best, "Params", BestParams::FIELDS),
        (best, "Match", Match::FIELDS),
        (entries, "Params", EntriesParams::FIELDS),
        (entries, "Entry", ListedEntry::FIELDS),
        (Shader::MergeSums { channels: 0, is_batch: false }, "Params", MergeParams::FIELDS),
        (Shader::SearchTiles { source, fan: 8 }, "Params", SearchParams::FIELDS),
        (Shader::Screen(ScreenKernel::Drift), "Params", ScreenParams::FIELDS),
        (Shader::Screen(ScreenKernel::SampledSoftmin), "Params", MergeParams::FIELDS),
        (precise_variants()[0], "Params", PreciseParams::FIELDS),
        (Shader::WriteRows, "Params", RowsParams::FIELDS),
        (Shader::WriteRows, "Row", WrittenRow::FIELDS),
        (Shader::Halves, "Params", HalvesParams::FIELDS),
        (update, "Spread", SpreadParams::FIELDS),
        (Shader::CountTiles, "Params", CountParams::FIELDS),
        (update, "Params", IterationParams::FIELDS),
        (update, "State", IterationState::FIELDS),
        (update, "LogEntry", LogEntry::FIELDS),
        (Shader::CombineBarycenter { fan: 8 }, "Params", CombineParams::FIELDS),
        (Shader::CombineBarycenter { fan: 8 }, "Progress", BarycenterProgress::FIELDS),
        (Shader::Axis, "Params", AxisParams::FIELDS),
        (Shader::Array(ArrayKernel::Gibbs), "Block", BlockParams::FIELDS),
        (Shader::Array(ArrayKernel::Product(Tiling::Staged)), "Params", ProductParams::FIELDS),
        (Shader::Array(ArrayKernel::Blend), "Params", BlendParams::FIELDS),
        (Shader::Array(ArrayKernel::Transpose), "Params", TransposeParams::FIELDS),
        (Shader::Array(ArrayKernel::Compare), "Params", CompareParams::FIELDS),
        (Shader::Array(ArrayKernel::Distort), "Params", DistortParams::FIELDS),
    ] {
        let expected: Vec<_> =
            fields.iter().map(|&(name, offset, kind)| (name.to_owned(), offset, kind)).collect();
        assert_eq!(scalar_fields(kernel, name), expected, "{name} of {kernel:?}");
    }
}
