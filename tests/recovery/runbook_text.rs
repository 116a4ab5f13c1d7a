//! The commands of docs/recovery.md. Its `sh` blocks are the runbook's steps, and its `console`
//! blocks are examples.

const RUNBOOK: &str = include_str!("../../docs/recovery.md");
pub const WIPED: &str = "The primary was wiped";
pub const LOST_FLEET: &str = "A bucket of many databases was lost";
pub const LOST_SNAPSHOT: &str = "The primary lost its snapshot";
pub const LOST_INDEX: &str = "The index is lost or broken";
pub const NO_ARCHIVER: &str = "There is no archiver";
pub const AFTERWARDS: &str = "Afterwards";

/// `script` as an operator runs it: where it fails, the first command that it printed is run.
pub fn with_first_hint(script: &str) -> String {
    format!(
        "if ! errors=$(sh -euc {} 2>&1); then\n\
           hint=$(echo \"$errors\" | grep -m 1 '^    archiver ') || {{ echo \"$errors\" >&2; exit 1; }}\n\
           eval \"$hint\"\n\
         fi",
        shlex::try_quote(script).unwrap()
    )
}

/// Each section's heading, and all its commands.
pub fn sections() -> impl Iterator<Item = (&'static str, String)> {
    RUNBOOK.split("\n## ").map(|section| {
        let blocks = section.split("```sh\n").skip(1);
        let script = blocks.map(|block| block.split_once("```").unwrap().0).collect();
        (section.lines().next().unwrap(), script)
    })
}
