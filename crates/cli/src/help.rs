//! The text that `--help` prints below the options: notes on ε and ρ, the file formats, and examples.

const EPSILON_AND_RHO: &str = "\
The two main parameters, both in the units of the cost:
  eps (ε) is the blur. A point shares its mass among partners whose costs are within about eps of its lowest cost.
    With the default cost, the squared distance, that is a blur of about √eps. Smaller is sharper and slower.
  rho (ρ) is the price of leaving mass unmatched, as in --penalty kl:RHO. Mass that would cost much more than rho to
    move is dropped, so with the default cost it moves up to about √rho. Without it, all mass is moved, outliers too.";

const FORMATS: &str = "\
Input formats, each of which may also be gzipped:
  Tables and arrays: CSV and other text tables, .npy, .npz, Parquet, .h5ad, Matrix Market
  Meshes and point clouds: PLY, OBJ, STL, OFF, PCD, XYZ
  Images and volumes: PNG, JPEG, TIFF, NIfTI";

/// The examples in `--help`, each as (subcommand, description, arguments).
const EXAMPLES: [(&str, &str, &str); 12] = [
    (
        "solve",
        "Match two scans, leaving points unmatched if they are more than about 0.1 apart",
        "a.ply b.ply --penalty kl:0.01 --matches matches.csv --plot matching.png",
    ),
    (
        "solve",
        "Match cells by their principal components",
        "day0.h5ad:X_pca day2.h5ad:X_pca --penalty kl:1 --scale-cost mean",
    ),
    ("divergence", "Compare two meshes, regardless of how they are triangulated", "a.ply b.ply --area"),
    ("mmd", "Compare two samples at a scale of 0.5", "a.csv b.csv --kernel gaussian:0.5"),
    (
        "gw",
        "Match two shapes in any pose, by the distances along their surfaces",
        "a.ply b.ply --metric geodesic --matches matches.csv",
    ),
    ("barycenter", "Draw the image halfway between two images", "a.png b.png --normalize --plot mean.png"),
    (
        "barycenter",
        "Average two clouds, counting the second three times as much",
        "a.ply b.ply --shares 1,3 --save-cloud mean.ply",
    ),
    (
        "flow",
        "Move the points of a.csv onto those of b.csv",
        "a.csv b.csv --steps 50 --plot flow.png --save-cloud moved.csv",
    ),
    ("interpolate", "Morph one image into another", "a.png b.png --normalize --plot morph.png"),
    ("devices", "List the devices for a script to read", "--json"),
    ("check", "Check the GPU", ""),
    ("check", "Check the CPU's SIMD kernels", "--backend cpu"),
];

/// Returns the text that follows the list of subcommands in `ferrot --help`.
pub fn overview() -> String {
    format!(
        "{EPSILON_AND_RHO}\n\n{FORMATS}\n\nExit status: 0 converged, 2 bad input, 3 not converged \
         (results are still written), 1 any other error."
    )
}

/// Returns the subcommand with its examples appended to its help. The notes on ε and ρ and the list of file
/// formats are included if it has options that they concern.
pub fn with_examples(command: clap::Command) -> clap::Command {
    let takes = |option: &str| command.get_arguments().any(|argument| argument.get_id() == option);
    let examples = EXAMPLES.iter().filter(|(name, ..)| *name == command.get_name());
    let examples: String = examples
        .map(|(name, purpose, arguments)| format!("\n  {purpose}:\n    ferrot {name} {arguments}"))
        .collect();
    let sections = [
        (takes("eps"), EPSILON_AND_RHO),
        (takes("columns"), FORMATS),
        (!examples.is_empty(), &format!("Examples:{}", examples.trim_end())),
    ];
    let text = sections
        .iter()
        .filter(|(is_shown, _)| *is_shown)
        .map(|(_, text)| *text)
        .collect::<Vec<_>>()
        .join("\n\n");
    command.after_help(text)
}
