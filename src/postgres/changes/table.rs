//! What a transaction did to one table.

use std::fmt;

use serde::{Deserialize, Serialize};

/// The OIDs of a database and of a table in it. Renames and rewrites do not change them.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) struct TableId(pub u32, pub u32);

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct TableName {
    pub schema: String,
    pub name: String,
}

/// As SQL spells it, without `public`.
impl fmt::Display for TableName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.schema.as_str() {
            "public" | "" => write!(f, "{}", Quoted(&self.name)),
            schema => write!(f, "{}.{}", Quoted(schema), Quoted(&self.name)),
        }
    }
}

/// An identifier, in quotes unless it is plain, so that no name can pass for the text around it.
pub(crate) struct Quoted<'a>(pub &'a str);

impl fmt::Display for Quoted<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let is_plain = self.0.bytes().all(|it| matches!(it, b'a'..=b'z' | b'0'..=b'9' | b'_'));
        if is_plain {
            f.write_str(self.0)
        } else {
            write!(f, "\"{}\"", self.0.replace('"', "\"\""))
        }
    }
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Table {
    #[serde(flatten)]
    pub name: TableName,
    /// For a partition, the topmost table that it is part of.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub partition_of: Option<TableName>,
    /// The table itself, then each that it is part of or inherits from.
    #[serde(skip)]
    pub lineage: Vec<TableId>,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct TableChange {
    /// As it was when the transaction ended, or when it dropped the table.
    #[serde(flatten)]
    pub table: Table,
    pub inserted: u64,
    pub updated: u64,
    pub deleted: u64,
    pub truncated: bool,
    pub dropped: bool,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub created: bool,
    /// Its rows were copied to a new file, as by `VACUUM FULL` or a change of a column's type.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub rewritten: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub renamed_from: Option<TableName>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub dropped_columns: Vec<String>,
    /// Those whose values were rewritten by `ALTER COLUMN ... TYPE`.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub converted_columns: Vec<String>,
}

impl TableChange {
    /// Whether it may have destroyed something of every row that was there before.
    pub fn destroys_all_rows(&self) -> bool {
        let loses_values = !self.dropped_columns.is_empty() || !self.converted_columns.is_empty();
        !self.created && (self.truncated || self.dropped || loses_values)
    }
}

/// Its rows are not followed.
pub(crate) struct View {
    pub name: TableName,
    pub kind: &'static str,
}
