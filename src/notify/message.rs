//! One JSON body that Slack, Discord and ntfy can all show, each from fields of its own.

use std::collections::BTreeSet;

use reqwest::RequestBuilder;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::Problem;
use crate::{fleet::ROOT, text::printable};

const MAX_PROBLEMS_SHOWN: usize = 5;
const MAX_DATABASES_LISTED: usize = 100;
/// Discord refuses a message of over 2,000 characters.
const MAX_TEXT_BYTES: usize = 1900;

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Event {
    Failed,
    Recovered,
    Restored,
    /// Neither store had a database at the start.
    Empty,
}

pub(super) struct Message {
    event: Event,
    title: String,
    body: String,
    databases: Vec<String>,
}

impl Message {
    /// Each problem comes with what is to be said of it.
    pub fn new(event: Event, subject: &str, problems: &[(&Problem, String)]) -> Self {
        let shown = &problems[..problems.len().min(MAX_PROBLEMS_SHOWN)];
        let share = (MAX_TEXT_BYTES - 300) / shown.len().max(1);
        let line = |(problem, text): &(&Problem, String)| match problem.database.as_str() {
            ROOT => shorten(&printable(text), share),
            name => shorten(&printable(&format!("{name}: {text}")), share),
        };
        let rest = problems.len() - shown.len();
        let rest = (rest > 0).then(|| format!("and {rest} more"));
        let names: BTreeSet<_> = problems.iter().map(|(problem, _)| &problem.database).collect();
        let verb = match event {
            Event::Failed => "needs attention",
            Event::Recovered => "has recovered",
            Event::Restored => "restored a database",
            Event::Empty => "is starting with a new database",
        };
        Self {
            event,
            title: shorten(&printable(&format!("archiver {verb}: {subject}")), 200),
            body: Vec::from_iter(shown.iter().map(line).chain(rest)).join("\n"),
            databases: names.into_iter().take(MAX_DATABASES_LISTED).cloned().collect(),
        }
    }

    /// The headers tell ntfy which fields to show, where it would show the JSON itself.
    pub fn fill(&self, request: RequestBuilder) -> RequestBuilder {
        request
            .header("Content-Type", "application/json")
            .header("X-Template", "yes")
            .header("X-Title", "{{.title}}")
            .header("X-Message", "{{.message}}")
            .body(self.json().to_string())
    }

    /// A database's name is a stranger's text, so it must not become a link or a mention.
    fn json(&self) -> Value {
        let whole = format!("{}\n{}", self.title, self.body);
        let unfenced = shorten(&whole.replace("``", "`\u{200B}`"), MAX_TEXT_BYTES);
        json!({
            "event": self.event,
            "databases": self.databases,
            "title": self.title,
            "message": self.body,
            "text": whole.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;"),
            "mrkdwn": false,
            "content": format!("```\n{unfenced}\n```"),
            "allowed_mentions": { "parse": [] },
        })
    }
}

fn shorten(text: &str, max_bytes: usize) -> String {
    match text.floor_char_boundary(max_bytes) {
        end if end < text.len() => format!("{}…", &text[..end]),
        _ => text.into(),
    }
}

#[cfg(test)]
mod tests {
    use super::{super::Topic, *};

    #[test]
    fn a_name_stays_text_and_no_message_is_too_long_for_discord() {
        let name = |at| format!("{at}<!channel>\n`````@everyone{}", "é``".repeat(900));
        let all = Vec::from_iter((0..500).map(|at| Problem::new(&name(at), Topic::Damaged)));
        let told = Vec::from_iter(all.iter().map(|problem| (problem, "it broke".into())));
        let json = Message::new(Event::Failed, &"x".repeat(5000), &told).json();
        let [slack, discord, plain] =
            ["text", "content", "message"].map(|field| json[field].as_str().unwrap());
        assert!(slack.contains("&lt;!channel&gt;") && !slack.contains('<'));
        assert!(discord.len() <= 2000 && discord.matches("```").count() == 2);
        assert_eq!(plain.lines().nth(MAX_PROBLEMS_SHOWN), Some("and 495 more"));
    }
}
