//! Whole commands that a message offers, ready to paste into a shell.

use std::fmt;

use serde::Serialize;

/// A command line.
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct CommandLine(Vec<String>);

impl CommandLine {
    pub fn archiver(words: impl IntoIterator<Item = impl Into<String>>) -> Self {
        Self(vec!["archiver".into()]).with(words)
    }

    pub fn with(mut self, words: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.0.extend(words.into_iter().map(Into::into));
        self
    }

    /// The same command without these `switches`, and without these `flags` and their values.
    pub fn without(mut self, switches: &[&str], flags: &[&str]) -> Self {
        let mut is_value = false;
        self.0.retain(|word| {
            let was_value = std::mem::replace(&mut is_value, flags.contains(&word.as_str()));
            let name = word.split('=').next().unwrap_or_default();
            !(was_value || switches.contains(&name) || flags.contains(&name))
        });
        self
    }

    /// The same command, with the value of `flag` changed if it has that flag.
    pub fn map_value(mut self, flag: &str, change: impl Fn(&str) -> String) -> Self {
        let mut is_value = false;
        for word in &mut self.0 {
            let is_flag = word == flag;
            match word.split_once('=') {
                _ if is_value => *word = change(word),
                Some((name, value)) if name == flag => *word = format!("{flag}={}", change(value)),
                _ => {}
            }
            is_value = is_flag;
        }
        self
    }
}

/// Another place for a restore, next to the directory or prefix at `url`.
pub(crate) fn beside(url: &str, label: &str) -> String {
    let url = url.trim_end_matches('/');
    let is_whole_bucket = url.split_once("://").is_some_and(|(_, rest)| !rest.contains('/'));
    match url {
        "." => format!("../{label}"),
        _ => format!("{url}{}{label}", if is_whole_bucket { "/" } else { "-" }),
    }
}

impl fmt::Display for CommandLine {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let quote = |word: &String| {
            let word = one_line(word);
            shlex::try_quote(&word).map_or_else(|_| word.clone(), String::from)
        };
        f.write_str(&self.0.iter().map(quote).collect::<Vec<_>>().join(" "))
    }
}

/// One way forward.
#[derive(Debug, Clone, PartialEq, Serialize)]
pub(crate) struct Hint {
    pub description: String,
    pub command: String,
}

impl Hint {
    pub fn new(description: impl AsRef<str>, command: &CommandLine) -> Self {
        Self { description: one_line(description.as_ref()), command: command.to_string() }
    }
}

/// Each hint as two lines, for the `hints` field of a log event or for a report.
pub(crate) fn lines(hints: &[Hint]) -> Vec<String> {
    let pair = |hint: &Hint| [format!("  {}:", hint.description), format!("    {}", hint.command)];
    hints.iter().flat_map(pair).collect()
}

/// The hints as the tail of a one-line message.
pub(crate) fn inline(hints: &[Hint]) -> String {
    hints.iter().map(|hint| format!("; {}: `{}`", hint.description, hint.command)).collect()
}

/// Logs a warning, with the hints below it.
pub(crate) fn warn(message: &str, hints: &[Hint]) {
    tracing::warn!(hints = lines(hints).join("\n"), "{message}");
}

/// Stored text must not be able to add a line of its own.
fn one_line(text: &str) -> String {
    text.replace(char::is_control, "\u{FFFD}")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_shell_reads_back_the_words_and_no_text_adds_a_line() {
        let words = ["--secondary", "s3://cold/a b", "--generation", "$(touch x); 'y'"];
        let command = CommandLine::archiver(["restore"]).with(words).to_string();
        assert_eq!(shlex::split(&command).unwrap()[2..], words);
        let hint = Hint::new("a\nb", &CommandLine::archiver(["c\nd"]));
        assert_eq!(lines(&[hint]).join("\n").lines().count(), 2);
    }
}
