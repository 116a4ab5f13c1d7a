//! The history as one web page, which holds its data, script and style.

use std::{
    io::{BufWriter, Write},
    path::PathBuf,
};

use anyhow::Result;
use base64::{Engine, prelude::BASE64_STANDARD};
use serde_json::{Value, json};
use tempfile::NamedTempFile;

use super::text;
use crate::{
    commit::Point,
    entry::{Entry, Sha256},
    error::{FileContext, usage},
    files,
    hint::CommandLine,
    ops::history::{Event, Gap, History, HistoryOptions, Transaction, is_destructive},
    postgres::changes::table::TableChange,
    secondary::Secondary,
    text::count,
    time::{Time, show},
};

const MARKUP: &str = include_str!("page.html");
const STYLE: &str = include_str!("page.css");
const SCRIPT: &str = include_str!("page.mjs");

/// A page that appears whole or not at all.
pub(super) struct Page {
    path: PathBuf,
    staged: NamedTempFile,
    store: String,
    written_at: Time,
    /// The start of each command that the page offers.
    commands: Value,
}

impl Page {
    /// Fails now, and not after all the reading, if `path` cannot be written.
    pub fn create(
        path: PathBuf,
        secondary: &Secondary,
        command: impl Fn(&'static str) -> CommandLine,
    ) -> Result<Self> {
        if path.exists() && !path.is_file() {
            return Err(usage!("--html takes a file's name, and {} is no file", path.display()));
        }
        files::sweep(files::parent(&path), files::STAGED_PREFIX);
        let names = ["undo", "query", "open", "restore"];
        Ok(Self {
            staged: files::staged_file(files::parent(&path))?,
            path,
            store: secondary.store.url(""),
            written_at: secondary.clock.now(),
            commands: names.iter().map(|name| (*name, command(name).to_string())).collect(),
        })
    }

    /// Returns a line that says what was written.
    pub fn write(self, history: &mut History, options: &HistoryOptions) -> Result<String> {
        let mut out = BufWriter::with_capacity(64 << 10, self.staged.as_file());
        let mut put = |text: &str| out.write_all(text.as_bytes()).file("write", &self.path);
        let hash = |text: &str| BASE64_STANDARD.encode(Sha256::of(text.as_bytes()).0);
        let markup = MARKUP
            .replace("{style-hash}", &hash(STYLE))
            .replace("{script-hash}", &hash(SCRIPT))
            .replace("{style}", STYLE)
            .replace("{script}", SCRIPT);
        let (before, after) = markup.split_once("{data}").unwrap_or_default();

        put(before)?;
        put(&format!("{{\"about\":{},\"rows\":[", embed(&self.about(history, options))))?;
        let (mut transactions, mut separator) = (0, "");
        history.each(|event| {
            transactions += usize::from(matches!(event, Event::Transaction(_)));
            put(std::mem::replace(&mut separator, ",\n"))?;
            put(&embed(&match event {
                Event::Transaction(it) => transaction_row(it),
                Event::Gap(it) => gap_row(it),
            }))
        })?;
        put("]}")?;
        put(after)?;
        out.flush().file("write", &self.path)?;
        drop(out);
        self.staged.persist(&self.path).file("write", &self.path)?;

        let (transactions, gaps) =
            (count(transactions, "transaction"), count(history.gaps.len(), "gap"));
        Ok(format!("Wrote {}, with {transactions} and {gaps}", self.path.display()))
    }

    fn about(&self, history: &History, options: &HistoryOptions) -> Value {
        let quoted = |word: &str| {
            shlex::try_quote(&crate::text::printable(word)).unwrap_or_default().into_owned()
        };
        let generation = |point: &Point| match history.has_several_generations {
            true => format!(" --generation {}", quoted(&point.generation)),
            false => String::new(),
        };
        let windows = history.windows.iter().map(|it| {
            json!({
                "from": it.from.committed_at.timestamp_millis(),
                "to": it.to.committed_at.timestamp_millis(),
                "flags": generation(&it.to),
            })
        });
        let backup = |it: &Entry| {
            let pins = history.pins.iter().filter(|pin| pin.key == it.key);
            json!({
                "time": it.committed_at().timestamp_millis(),
                "commit": it.commit_seq,
                "flags": format!(" --key {}", quoted(&it.key)),
                "pins": Vec::from_iter(pins.map(|pin| &pin.name)),
            })
        };
        let period = options.period;
        let filters = options
            .destructive
            .then(|| "destructive changes".to_owned())
            .into_iter()
            .chain(
                options.tables.iter().map(|name| format!("table {}", crate::text::printable(name))),
            )
            .chain(period.since.map(|time| format!("since {}", show(time))))
            .chain(period.until.map(|time| format!("until {}", show(time))));
        json!({
            "store": self.store,
            "writtenAt": self.written_at.timestamp_millis(),
            "since": period.since.map(|time| time.timestamp_millis()),
            "until": period.until.map(|time| time.timestamp_millis()),
            "filters": filters.collect::<Vec<_>>(),
            "commands": self.commands,
            "windows": windows.collect::<Vec<_>>(),
            "backups": history.backups.iter().map(backup).collect::<Vec<_>>(),
        })
    }
}

/// An array, since the names of fields would be most of a large page. The script names them.
fn transaction_row(it: &Transaction) -> Value {
    let sum = |rows: fn(&TableChange) -> u64| it.tables.iter().map(rows).sum::<u64>();
    let mut row = json!([
        it.time.timestamp_millis(),
        it.xid,
        it.commit_seq,
        it.lsn,
        it.window,
        sum(|it| it.inserted),
        sum(|it| it.updated),
        sum(|it| it.deleted),
        u8::from(it.partial || it.tables.iter().any(is_destructive)),
        u8::from(it.tables.iter().any(TableChange::destroys_all_rows)),
        crate::text::printable(&text::changes(it)),
    ]);
    if let (Some(before), Some(fields)) = (it.time_before, row.as_array_mut()) {
        fields.extend([json!(before.timestamp_millis()), json!(it.rolled_back)]);
    }
    row
}

fn gap_row(gap: &Gap) -> Value {
    json!({
        "from": gap.from.committed_at.timestamp_millis(),
        "time": gap.to.committed_at.timestamp_millis(),
        "commit": gap.commit_seq,
        "text": crate::text::printable(&text::gap(gap)),
        "undo": gap.undo,
    })
}

/// JSON in which no name can end the `<script>` element that holds it.
fn embed(value: &Value) -> String {
    value.to_string().replace('<', "\\u003c")
}
