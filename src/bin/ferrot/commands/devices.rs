//! `ferrot devices`.

use std::process::ExitCode;

use anyhow::Result;
use ferrot::{Device, Precision};
use serde_json::json;

use crate::output::print;

pub fn run(json: bool) -> Result<ExitCode> {
    let (adapters, cpu) = (Device::adapters(), Device::cpu(Precision::F32));
    let auto = Device::hardware_gpu().as_ref().unwrap_or(&cpu).backend();
    if json {
        print(&json!({ "gpu": adapters, "cpu": cpu.to_string(), "auto": auto.to_string() }).to_string())?;
    } else {
        let mut lines: Vec<String> = adapters.iter().map(|adapter| format!("gpu        {adapter}")).collect();
        if lines.is_empty() {
            lines.push("gpu        no adapter found".into());
        }
        lines.push(format!(
            "cpu        {cpu}\nreference  {}\n\n--backend auto takes, for large problems: {auto}",
            Device::reference()
        ));
        print(&lines.join("\n"))?;
    }
    Ok(ExitCode::SUCCESS)
}
