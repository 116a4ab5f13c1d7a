//! The benchmarks. Start them with `benches/run`; docs/benchmarks.md gives the method.

mod chart;
mod compare;
mod copy;
mod data;
mod datadir;
mod fleet;
mod fleet_wal;
mod floor;
mod history;
mod inside;
mod measure;
mod memory;
mod network;
mod relay;
mod scale;
#[path = "../../tests/support/mod.rs"]
mod support;
mod wal;
mod windows;

const SUITES: [(&str, fn()); 14] = [
    ("data", data::prepare),
    ("compare", compare::run),
    ("floor", floor::run),
    ("datadir", datadir::run),
    ("scale", scale::run),
    ("network", network::run),
    ("fleet", fleet::run),
    ("wal", wal::run),
    ("fleet-wal", fleet_wal::run),
    ("windows", windows::run),
    ("history", history::run),
    ("memory", memory::run),
    ("inside", inside::run),
    ("copy", copy::run),
];

fn main() {
    let wanted: Vec<_> = std::env::args().skip(1).filter(|arg| !arg.starts_with('-')).collect();
    let names = SUITES.map(|(name, _)| name);
    if let Some(unknown) = wanted.iter().find(|name| !names.contains(&name.as_str())) {
        eprintln!("there is no suite {unknown}; choose from {}", names.join(", "));
        std::process::exit(2);
    }
    let cpus = std::fs::read_to_string("/proc/cpuinfo").unwrap_or_default();
    let field = |name| cpus.lines().find_map(|it| it.strip_prefix(name)?.split_once(": "));
    let [name, family, model] =
        ["model name", "cpu family", "model\t"].map(|name| field(name).map_or("?", |it| it.1));
    println!("CPU: {name}, family {family}, model {model}");
    for (name, run) in SUITES {
        if wanted.is_empty() || wanted.iter().any(|it| it == name) {
            println!("\n## {name}");
            run();
        }
    }
}
