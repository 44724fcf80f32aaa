//! `ferrot devices`: lists the GPU adapters and CPU backends, and says which `--backend auto` would use.

use std::process::ExitCode;

use anyhow::Result;
use ferrot::{Device, Precision, internals};
use serde_json::json;

use crate::output::print;

pub fn run(json: bool) -> Result<ExitCode> {
    let (adapters, cpu) = (internals::checked_adapters(), Device::cpu(Precision::F32));
    let auto = Device::hardware_gpu().as_ref().unwrap_or(&cpu).backend();
    let advice = internals::missing_vulkan_driver();
    if json {
        let (names, failures): (Vec<_>, Vec<_>) =
            adapters.iter().map(|(name, failure)| (name, failure.as_ref().map(ToString::to_string))).unzip();
        let report = json!({ "gpu": names, "gpu_failures": failures, "cpu": cpu.to_string(), "auto": auto.to_string(), "gpu_advice": advice });
        print(&report.to_string())?;
    } else {
        let mut lines = Vec::new();
        for (name, failure) in &adapters {
            lines.push(format!("gpu        {name}"));
            lines.extend(failure.iter().map(|failure| format!("           not usable: {failure}")));
        }
        if lines.is_empty() {
            lines.push("gpu        no adapter found".into());
        }
        lines.push(format!(
            "cpu        {cpu}\nreference  {}\n\n--backend auto takes, for large problems: {auto}",
            Device::reference()
        ));
        lines.extend(advice.map(|advice| format!("\n{advice}")));
        print(&lines.join("\n"))?;
    }
    Ok(ExitCode::SUCCESS)
}
