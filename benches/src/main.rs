//! Measures the commands beside this executable on whole programs, and prints Markdown tables.
//!
//! Every time is a ratio of things measured side by side in this one run.

mod detection;
mod first_finding;
mod large;
mod proofs;
mod rate;
mod speed;
mod tools;

use std::path::PathBuf;

use anyhow::{Result, bail};

use tools::Tools;

type Measurement<'a> = &'a dyn Fn(&Tools) -> Result<()>;

fn main() -> Result<()> {
    let (folders, wanted): (Vec<String>, Vec<String>) =
        std::env::args().skip(1).partition(|word| word.contains('/'));
    let folders: Vec<PathBuf> = folders.into_iter().map(PathBuf::from).collect();
    let measurements: [(&str, Measurement<'_>); 7] = [
        ("speed", &speed::workloads),
        ("large", &large::programs),
        ("rate", &rate::small_test),
        ("set-up", &rate::slow_set_up),
        ("proofs", &proofs::searches),
        ("detection", &detection::subjects),
        ("first-finding", &|tools| first_finding::bugs(tools, &folders)),
    ];
    let names = measurements.map(|(name, _)| name);
    if let Some(unknown) = wanted.iter().find(|wanted| !names.contains(&wanted.as_str())) {
        bail!("no benchmark is called `{unknown}`; there are {}", names.join(", "));
    }
    let tools = Tools::new()?;
    for (name, measure) in measurements {
        if wanted.is_empty() || wanted.iter().any(|wanted| wanted == name) {
            measure(&tools)?;
            println!();
        }
    }
    Ok(())
}
