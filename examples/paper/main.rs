//! Redraws the experiments of Séjourné, Peyré and Vialard as SVG pictures.
//!
//! `cargo run --release --example paper -- [FOLDER]` writes them into `FOLDER`, by default `target/paper`.

mod aprox;
mod bias;
mod convergence;
mod data;
mod drawing;
mod epsilon;
mod flows;
mod gromov;
mod interpolation;
mod marginals;
mod matching;
mod rho;
mod sampling;

use std::path::PathBuf;

use ferrot::Device;
use plotters::prelude::*;

use crate::drawing::{Area, Outcome};

type Experiment = fn(&Device, &Area) -> Outcome;

fn main() -> Outcome {
    let folder = std::env::args_os().nth(1).map_or("target/paper".into(), PathBuf::from);
    std::fs::create_dir_all(&folder)?;
    plotters::style::register_font("sans-serif", FontStyle::Normal, epaint_default_fonts::UBUNTU_LIGHT)
        .map_err(|_| "the font is damaged")?;
    let experiments: [(&str, (u32, u32), Experiment); 12] = [
        ("matching", (840, 400), matching::draw),
        ("marginals", (900, 540), marginals::draw),
        ("influence-of-epsilon", (900, 260), epsilon::draw),
        ("influence-of-rho", (900, 640), rho::draw),
        ("aprox", (900, 540), aprox::draw),
        ("entropic-bias", (900, 320), bias::draw),
        ("convergence", (900, 320), convergence::draw),
        ("flows", (880, 900), flows::draw),
        ("interpolation", (900, 300), interpolation::draw),
        ("sample-complexity", (840, 340), sampling::draw),
        ("gw-matching", (900, 340), gromov::draw_matching),
        ("gw-flows", (900, 330), gromov::draw_flows),
    ];
    for (name, size, draw) in experiments {
        let path = folder.join(format!("{name}.svg"));
        let area = SVGBackend::new(&path, size).into_drawing_area();
        area.fill(&WHITE)?;
        draw(&Device::auto(), &area)?;
        area.present()?;
        println!("{}", path.display());
    }
    Ok(())
}
