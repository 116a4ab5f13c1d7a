//! What one database's tables are called, and which file each has, at one point in the WAL.

use std::collections::HashMap;

use super::{
    pages::RowChange,
    rows::{Relation, Row},
    table::{Table, TableId, TableName, View},
};

/// Far more levels of partitions than anyone has. It ends a cycle in a damaged catalog.
const MAX_DEPTH: usize = 32;

#[derive(Default)]
pub(super) struct Names {
    database: u32,
    relations: HashMap<u32, Relation>,
    by_file: HashMap<u32, u32>,
    schemas: HashMap<u32, String>,
    parents: HashMap<u32, u32>,
}

impl Names {
    pub fn new(database: u32, rows: impl Iterator<Item = Row>) -> Self {
        let mut names = Self { database, ..Self::default() };
        rows.for_each(|row| names.insert(row));
        names
    }

    pub fn apply(&mut self, RowChange { old, new }: RowChange) {
        match old {
            Some(Row::Relation(Relation { oid, file, .. })) => {
                self.relations.remove(&oid);
                // When two relations swap files, the other may have taken this one already.
                if self.by_file.get(&file) == Some(&oid) {
                    self.by_file.remove(&file);
                }
                if new.is_none() {
                    self.parents.remove(&oid);
                }
            }
            Some(Row::Schema { oid, .. }) => drop(self.schemas.remove(&oid)),
            // `DROP` removes this row before the partition's own, which should still have a parent.
            Some(Row::Parent { .. } | Row::Column(_)) | None => {}
        }
        new.into_iter().for_each(|row| self.insert(row));
    }

    fn insert(&mut self, row: Row) {
        match row {
            Row::Relation(relation) => {
                self.by_file.insert(relation.file, relation.oid);
                self.relations.insert(relation.oid, relation);
            }
            Row::Schema { oid, name } => drop(self.schemas.insert(oid, name)),
            Row::Parent { child, parent } => drop(self.parents.insert(child, parent)),
            Row::Column(_) => {}
        }
    }

    pub fn with_oid(&self, oid: u32) -> Option<&Relation> {
        self.relations.get(&oid)
    }

    pub fn with_file(&self, file: u32) -> Option<&Relation> {
        self.with_oid(*self.by_file.get(&file)?)
    }

    pub fn user_tables(&self) -> impl Iterator<Item = Table> {
        self.relations.values().filter(|it| it.is_user_table).map(|it| self.table(it))
    }

    pub fn user_views(&self) -> impl Iterator<Item = View> {
        let view = |it: &Relation| Some(View { kind: it.view_kind?, name: self.name(it) });
        self.relations.values().filter_map(view)
    }

    pub fn name(&self, relation: &Relation) -> TableName {
        let schema = self.schemas.get(&relation.schema).cloned();
        let schema = schema.unwrap_or_else(|| format!("schema {}", relation.schema));
        TableName { schema, name: relation.name.clone() }
    }

    pub fn table(&self, relation: &Relation) -> Table {
        let parent = |child: &&Relation| self.with_oid(*self.parents.get(&child.oid)?);
        let lineage: Vec<_> =
            std::iter::successors(Some(relation), parent).take(MAX_DEPTH).collect();
        Table {
            name: self.name(relation),
            partition_of: lineage[1..]
                .last()
                .filter(|_| relation.is_partition)
                .map(|root| self.name(root)),
            lineage: lineage.iter().map(|it| TableId(self.database, it.oid)).collect(),
        }
    }
}
