//! Adds up a committed transaction's steps into what it did to each table.
//!
//! The steps are taken in order, since a file can change hands within one transaction.

use std::collections::{BTreeMap, HashMap, HashSet};

use super::{
    names::Names,
    pages::RowChange,
    rows::{Column, FIRST_USER_OID, Relation, Row},
    table::{Table, TableChange, TableName},
};

pub(super) enum Step {
    /// Rows that were written to a file, with no change to a catalog in between.
    Rows {
        file: u32,
        counts: Counts,
    },
    Catalog(Box<RowChange>),
    /// A file was cut to nothing.
    Emptied {
        file: u32,
    },
}

#[derive(Default, Clone, Copy)]
pub(super) struct Counts {
    pub inserted: u64,
    pub updated: u64,
    pub deleted: u64,
}

pub(super) struct Summary<'a> {
    names: &'a mut Names,
    tables: BTreeMap<u32, TableChange>,
    /// Files that no known relation has.
    unknown: BTreeMap<u32, TableChange>,
    /// The files that it filled with a copy of some table.
    copies: HashSet<u32>,
    /// The columns that it added, which held no earlier values.
    added: HashSet<(u32, String)>,
    /// By table, the columns that got a type. Their values change only if a rewrite follows.
    converted: HashMap<u32, Vec<String>>,
}

impl<'a> Summary<'a> {
    pub fn new(names: &'a mut Names) -> Self {
        let (tables, unknown, copies, added, converted) = Default::default();
        Self { names, tables, unknown, copies, added, converted }
    }

    pub fn add(&mut self, step: Step) {
        match step {
            Step::Rows { file, counts } => self.add_rows(file, counts),
            Step::Catalog(change) => {
                self.add_catalog_change(&change);
                self.names.apply(*change);
            }
            // `TRUNCATE` does this only to a table that is new. `VACUUM` does it to any empty one.
            Step::Emptied { file } => {
                let change = self.names.with_file(file).and_then(|it| self.tables.get_mut(&it.oid));
                change.into_iter().for_each(|change| change.truncated |= change.created);
            }
        }
    }

    fn add_rows(&mut self, file: u32, counts: Counts) {
        let change = match self.names.with_file(file) {
            Some(relation) if relation.is_user_table => {
                self.tables.entry(relation.oid).or_default()
            }
            None if file >= FIRST_USER_OID => self.unknown.entry(file).or_default(),
            _ => return,
        };
        change.inserted += counts.inserted;
        change.updated += counts.updated;
        change.deleted += counts.deleted;
    }

    fn add_catalog_change(&mut self, change: &RowChange) {
        match (&change.old, &change.new) {
            (None, Some(Row::Relation(new))) if new.copy_of.is_some() => {
                self.copies.insert(new.file);
            }
            (None, Some(Row::Relation(new))) if new.is_user_table => {
                self.of(new.oid).created = true
            }
            (Some(Row::Relation(old)), None) if old.is_user_table => {
                let table = self.names.table(old);
                let change = self.of(old.oid);
                (change.table, change.dropped) = (table, true);
            }
            (Some(Row::Relation(old)), Some(Row::Relation(new))) if new.is_user_table => {
                self.add_alteration(old, new);
            }
            (old, Some(Row::Column(new)))
                if self.names.with_oid(new.table).is_some_and(|it| it.is_user_table) =>
            {
                match old {
                    Some(Row::Column(old)) => self.add_column_change(old, new),
                    _ => drop(self.added.insert((new.table, new.name.clone()))),
                }
            }
            _ => {}
        }
    }

    fn add_column_change(&mut self, old: &Column, new: &Column) {
        let name = new.name.clone();
        if new.is_dropped() {
            if !old.is_dropped() {
                self.of(old.table).dropped_columns.push(old.name.clone());
            }
        } else if old.is_converted_to(new) && !self.added.contains(&(new.table, name.clone())) {
            let converted = self.converted.entry(new.table).or_default();
            converted.extend(Some(name).filter(|it| !converted.contains(it)));
        }
    }

    fn add_alteration(&mut self, old: &Relation, new: &Relation) {
        if (&old.name, old.schema) != (&new.name, new.schema) {
            let name = self.names.name(old);
            self.of(new.oid).renamed_from.get_or_insert(name);
        }
        if old.file != new.file {
            let is_copy = self.copies.contains(&new.file);
            let converted = self.converted.remove(&new.oid).filter(|_| is_copy);
            let change = self.of(new.oid);
            change.converted_columns.extend(converted.unwrap_or_default());
            change.rewritten |= is_copy;
            change.truncated |= !is_copy;
        }
    }

    fn of(&mut self, oid: u32) -> &mut TableChange {
        self.tables.entry(oid).or_default()
    }

    pub fn finish(self) -> impl Iterator<Item = TableChange> {
        let names = &*self.names;
        let named = self.tables.into_iter().map(|(oid, change)| match names.with_oid(oid) {
            Some(relation) => TableChange { table: names.table(relation), ..change },
            None => change,
        });
        let unknown = self.unknown.into_iter().map(|(file, change)| {
            let name = TableName { schema: String::new(), name: format!("file {file}") };
            TableChange { table: Table { name, ..Table::default() }, ..change }
        });
        named.chain(unknown)
    }
}
