//! Which transactions are shown.

use std::collections::{BTreeSet, HashMap, HashSet};

use anyhow::{Result, bail};

use super::{HistoryOptions, Transaction};
use crate::postgres::changes::table::{Table, TableChange, TableId, TableName, View};

/// An update of this many rows of one table counts as destructive.
const MANY_ROWS: u64 = 100;

/// Whether rows or values that were there before the transaction may be gone.
pub(crate) fn is_destructive(change: &TableChange) -> bool {
    change.destroys_all_rows()
        || !change.created && (change.deleted > 0 || change.updated >= MANY_ROWS)
}

/// `--table` and `--destructive`. A name stands for every table that ever had it.
pub(super) struct Filter {
    destructive: bool,
    wanted: Vec<WantedName>,
    /// By generation, since each has OIDs of its own.
    tables: HashMap<String, HashSet<TableId>>,
    /// The names of the tables that there were at the ends of windows, to offer in an error.
    known: BTreeSet<String>,
}

struct WantedName {
    text: String,
    /// The same as SQL reads it: quotes are taken off, and what had none is in lower case.
    parts: Vec<String>,
    is_found: bool,
    /// What else than a table has this name.
    view_kind: Option<&'static str>,
}

impl Filter {
    pub fn new(options: &HistoryOptions) -> Self {
        let wanted = options.tables.iter().map(|text| WantedName::new(text)).collect();
        Self {
            destructive: options.destructive,
            wanted,
            tables: HashMap::new(),
            known: BTreeSet::new(),
        }
    }

    pub fn has_tables(&self) -> bool {
        !self.wanted.is_empty()
    }

    /// Notes the names that a transaction shows.
    pub fn learn_from(&mut self, transaction: &Transaction) {
        for TableChange { table, renamed_from, .. } in &transaction.tables {
            for name in [&table.name].into_iter().chain(renamed_from) {
                self.learn_name(&transaction.generation, name, table);
            }
        }
    }

    pub fn learn_relations(&mut self, generation: &str, (tables, views): (Vec<Table>, Vec<View>)) {
        for wanted in &mut self.wanted {
            let view = views.iter().find(|view| wanted.matches(&view.name));
            wanted.view_kind = view.map(|view| view.kind).or(wanted.view_kind);
        }
        for table in &tables {
            self.learn_name(generation, &table.name, table);
            self.known.insert(table.name.to_string());
        }
    }

    fn learn_name(&mut self, generation: &str, name: &TableName, table: &Table) {
        for wanted in self.wanted.iter_mut().filter(|wanted| wanted.matches(name)) {
            wanted.is_found = true;
            self.tables.entry(generation.into()).or_default().extend(table.lineage.first());
        }
    }

    /// Fails for a name that no table had.
    pub fn check_names(&self) -> Result<()> {
        let Some(WantedName { text, view_kind, .. }) = self.wanted.iter().find(|it| !it.is_found)
        else {
            return Ok(());
        };
        if let Some(kind) = view_kind {
            bail!("{text} is a {kind}, and --table takes tables; name those that it reads from");
        }
        let similarity = |name: &&String| {
            let unqualified = name.rsplit('.').next().unwrap_or_default();
            strsim::jaro_winkler(text, name).max(strsim::jaro_winkler(text, unqualified))
        };
        let nearest = self.known.iter().max_by(|a, b| similarity(a).total_cmp(&similarity(b)));
        let nearest = nearest.map(|name| format!("; the nearest name is {name}"));
        bail!("there is no table {text} in the WAL that was read{}", nearest.unwrap_or_default())
    }

    pub fn keeps(&self, transaction: &Transaction) -> bool {
        self.keeps_if(self.destructive, transaction)
    }

    /// Whether it would be shown without `--destructive`.
    pub fn keeps_table_of(&self, transaction: &Transaction) -> bool {
        self.keeps_if(false, transaction)
    }

    fn keeps_if(&self, destructive: bool, transaction: &Transaction) -> bool {
        let wanted = self.tables.get(&transaction.generation);
        let is_wanted = |id: &TableId| wanted.is_some_and(|tables| tables.contains(id));
        let fits = |change: &TableChange| {
            (!destructive || is_destructive(change))
                && (!self.has_tables() || change.table.lineage.iter().any(is_wanted))
        };
        let is_open = !destructive && !self.has_tables();
        is_open || transaction.partial || transaction.tables.iter().any(fits)
    }
}

impl WantedName {
    fn new(text: &str) -> Self {
        let (mut parts, mut part, mut is_quoted) = (Vec::new(), String::new(), false);
        let mut letters = text.chars().peekable();
        while let Some(letter) = letters.next() {
            match letter {
                '"' if is_quoted && letters.next_if_eq(&'"').is_some() => part.push('"'),
                '"' => is_quoted = !is_quoted,
                _ if is_quoted => part.push(letter),
                '.' => parts.push(std::mem::take(&mut part)),
                _ => part.push(letter.to_ascii_lowercase()),
            }
        }
        parts.push(part);
        Self { text: text.into(), parts, is_found: false, view_kind: None }
    }

    /// A shell takes quotes away, so the text as it stands counts too.
    fn matches(&self, TableName { schema, name }: &TableName) -> bool {
        let unqualified = self.text.strip_prefix(schema).and_then(|rest| rest.strip_prefix('.'));
        self.text == *name
            || unqualified == Some(name)
            || match &self.parts[..] {
                [table] => table == name,
                [within, table] => (within, table) == (schema, name),
                _ => false,
            }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_is_read_as_sql_and_as_it_stands() {
        let matches = |text: &str, schema: &str, name: &str| {
            WantedName::new(text).matches(&TableName { schema: schema.into(), name: name.into() })
        };
        for text in ["orders", "ORDERS", "shop.orders", "\"shop\".Orders"] {
            assert!(matches(text, "shop", "orders"), "{text}");
        }
        for text in ["a.\"B", "shop.a.\"B", "\"a.\"\"B\"", "shop.\"a.\"\"B\""] {
            assert!(matches(text, "shop", "a.\"B"), "{text}");
        }
        for text in ["", "order", "public.orders", "\"Orders\"", "a.shop.orders"] {
            assert!(!matches(text, "shop", "orders"), "{text}");
        }
    }
}
