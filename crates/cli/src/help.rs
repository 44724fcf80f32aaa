//! What `--help` says under the options.

const STRENGTHS: &str = "\
The two strengths:
  eps (ε) is the blur. A point shares its mass among partners whose costs are within about eps of its best one's.
    With the default cost, the squared distance, that is a blur of about √eps. Smaller is sharper and slower.
  rho (ρ) is the price of leaving mass unmatched, as in --penalty kl:RHO. Mass that would cost much more than rho to
    move is dropped, so with the default cost it moves up to about √rho. Without it, all mass is moved, outliers too.";

const FORMATS: &str = "\
Files: CSV and other tables, .npy, .npz, Parquet, .h5ad, Matrix Market; PLY, OBJ, STL, OFF, PCD, XYZ; PNG, JPEG, TIFF,
  NIfTI; and any of them in gzip.";

/// A command, what an example does, and its arguments.
const EXAMPLES: [(&str, &str, &str); 12] = [
    (
        "solve",
        "Match two scans, and leave out what is over about 0.1 apart",
        "a.ply b.ply --penalty kl:0.01 --matches matches.csv --plot matching.png",
    ),
    (
        "solve",
        "Match cells by their principal components",
        "day0.h5ad:X_pca day2.h5ad:X_pca --penalty kl:1 --scale-cost mean",
    ),
    ("divergence", "How far apart two meshes are, however they are triangulated", "a.ply b.ply --area"),
    ("mmd", "Compare two samples at a scale of 0.5", "a.csv b.csv --kernel gaussian:0.5"),
    (
        "gw",
        "Match two shapes in any pose, by the distances along their surfaces",
        "a.ply b.ply --metric geodesic --matches matches.csv",
    ),
    ("barycenter", "The image halfway between two", "a.png b.png --normalize --plot mean.png"),
    ("barycenter", "A cloud that is nearer to the second", "a.ply b.ply --shares 1,3 --save-cloud mean.ply"),
    ("flow", "Move the points of a onto b", "a.csv b.csv --steps 50 --plot flow.png --save-cloud moved.csv"),
    ("interpolate", "Morph one image into another", "a.png b.png --normalize --plot morph.png"),
    ("devices", "List them for a script", "--json"),
    ("check", "Check the GPU", ""),
    ("check", "Check the SIMD kernels", "--backend cpu"),
];

pub fn overview() -> String {
    format!(
        "{STRENGTHS}\n\n{FORMATS}\n\nExit status: 0 converged, 2 bad input, 3 not converged, 1 anything else."
    )
}

pub fn with_examples(command: clap::Command) -> clap::Command {
    let takes = |option: &str| command.get_arguments().any(|argument| argument.get_id() == option);
    let examples = EXAMPLES.iter().filter(|(name, ..)| *name == command.get_name());
    let examples: String = examples
        .map(|(name, purpose, arguments)| format!("\n  {purpose}:\n    ferrot {name} {arguments}"))
        .collect();
    let sections = [
        (takes("eps"), STRENGTHS),
        (takes("columns"), FORMATS),
        (true, &format!("Examples:{}", examples.trim_end())),
    ];
    let text = sections
        .iter()
        .filter(|(is_shown, _)| *is_shown)
        .map(|(_, text)| *text)
        .collect::<Vec<_>>()
        .join("\n\n");
    command.after_help(text)
}
