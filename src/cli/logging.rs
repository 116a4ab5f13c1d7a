//! Logs and the progress bar, both on standard error.

use std::{
    fmt,
    io::{self, IsTerminal, Write},
};

use chrono::Utc;
use clap::ValueEnum;
use indicatif::{ProgressBar, ProgressStyle};
use serde_json::{Map, Value};
use tracing::{Event, Level, Subscriber, field::Field, span};
use tracing_subscriber::{
    Layer, filter::Targets, layer::Context, prelude::*, registry::LookupSpan,
};

use crate::{text::printable, time::Stamp};

/// The field whose lines are printed below the message, so that a command can be copied.
const HINTS: &str = "hints";

#[derive(clap::Args)]
#[command(next_help_heading = "General")]
#[group(skip)]
pub(super) struct Args {
    /// How logs are written to standard error
    #[arg(long, global = true, value_name = "FORMAT", default_value = "auto", ignore_case = true)]
    log_format: Format,
    /// Log each step
    #[arg(short, long, global = true, conflicts_with = "quiet")]
    verbose: bool,
    /// Log only warnings and errors, and show no progress
    #[arg(short, long, global = true)]
    quiet: bool,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Format {
    /// Short lines and a progress bar on a terminal, and plain elsewhere
    Auto,
    /// Lines with a time and a level
    Plain,
    /// One JSON object a line
    Json,
}

impl Args {
    /// Starts logging. Returns the progress bar, where one is to be shown.
    pub fn start(&self) -> Option<ProgressBar> {
        let format = match self.log_format {
            Format::Auto if !io::stderr().is_terminal() => Format::Plain,
            chosen => chosen,
        };
        let level = match (self.verbose, self.quiet) {
            (true, _) => Level::DEBUG,
            (_, true) => Level::WARN,
            _ => Level::INFO,
        };
        let bar = (format == Format::Auto && !self.quiet).then(|| {
            let template = "{bar:30} {percent:>3}%  {decimal_bytes} of {decimal_total_bytes}  {decimal_bytes_per_sec}  {eta} left";
            let style = ProgressStyle::with_template(template);
            ProgressBar::no_length().with_style(style.unwrap_or_else(|_| ProgressStyle::default_bar()))
        });
        // Only our own events: the libraries' can hold key ids and signed requests.
        let own_events = Targets::new().with_target(env!("CARGO_CRATE_NAME"), level);
        tracing_subscriber::registry()
            .with(LogWriter { format, bar: bar.clone() }.with_filter(own_events))
            .init();
        bar
    }
}

struct LogWriter {
    format: Format,
    bar: Option<ProgressBar>,
}

#[derive(Default)]
struct Fields(Map<String, Value>);

impl tracing::field::Visit for Fields {
    fn record_debug(&mut self, field: &Field, value: &dyn fmt::Debug) {
        self.record_str(field, &format!("{value:?}"));
    }

    fn record_str(&mut self, field: &Field, value: &str) {
        self.0.insert(field.name().into(), value.into());
    }

    fn record_u64(&mut self, field: &Field, value: u64) {
        self.0.insert(field.name().into(), value.into());
    }
}

impl<S: Subscriber + for<'a> LookupSpan<'a>> Layer<S> for LogWriter {
    fn on_new_span(&self, attrs: &span::Attributes<'_>, id: &span::Id, ctx: Context<'_, S>) {
        let mut fields = Fields::default();
        attrs.record(&mut fields);
        ctx.span(id).inspect(|span| span.extensions_mut().insert(fields));
    }

    fn on_event(&self, event: &Event<'_>, ctx: Context<'_, S>) {
        let mut fields = Fields::default();
        event.record(&mut fields);
        for span in ctx.event_scope(event).into_iter().flatten() {
            let inherited = span.extensions().get::<Fields>().map(|it| it.0.clone());
            fields.0.extend(inherited.unwrap_or_default());
        }
        let line = self.line(*event.metadata().level(), fields.0) + "\n";
        // A closed standard error must not stop a backup.
        let write = || drop(io::stderr().write_all(line.as_bytes()));
        match self.bar.as_ref().filter(|bar| bar.length().is_some()) {
            Some(bar) => bar.suspend(write),
            None => write(),
        }
    }
}

impl LogWriter {
    fn line(&self, level: Level, mut fields: Map<String, Value>) -> String {
        let now = Stamp::from(Utc::now()).to_string();
        let level =
            if level == Level::WARN { "warning".into() } else { level.as_str().to_lowercase() };
        fields.retain(|name, value| name != HINTS || value != "");
        if self.format == Format::Json {
            let head = [("time".into(), now.into()), ("level".into(), level.into())];
            return Value::Object(head.into_iter().chain(fields).collect()).to_string();
        }
        let message = fields.shift_remove("message").unwrap_or_default();
        let hints = fields.shift_remove(HINTS).unwrap_or_default();
        let mut text = message.as_str().unwrap_or_default().to_owned();
        text.extend(fields.iter().map(|(name, value)| format!(" {name}={value}")));
        let line = match (self.format, level.as_str()) {
            (Format::Plain, _) => format!("{now} {level}: {}", printable(&text)),
            (_, "info") => printable(&text).into(),
            _ => format!("{level}: {}", printable(&text)),
        };
        let hints =
            hints.as_str().unwrap_or_default().lines().map(|it| format!("\n{}", printable(it)));
        line + &hints.collect::<String>()
    }
}
