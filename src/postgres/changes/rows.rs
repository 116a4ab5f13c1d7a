//! The rows of the four system catalogs that tell what a file is, and what it is called.

use crate::postgres::{u32_at, version::Layout};

/// Lower OIDs belong to Postgres itself.
pub(super) const FIRST_USER_OID: u32 = 16384;

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum SystemCatalog {
    Attribute = 1249,
    Class = 1259,
    Inherits = 2611,
    Namespace = 2615,
}

impl SystemCatalog {
    /// A catalog's file has its OID for a number, until `VACUUM FULL` rewrites it.
    pub fn with_oid(oid: u32) -> Option<Self> {
        let all = [Self::Attribute, Self::Class, Self::Inherits, Self::Namespace];
        all.into_iter().find(|catalog| *catalog as u32 == oid)
    }

    /// The files that a database's `pg_filenode.map` names, since `pg_class` cannot name its own.
    pub fn mapped_files(map: &[u8]) -> impl Iterator<Item = (Self, u32)> {
        let pairs = map.get(8..).unwrap_or_default().chunks_exact(8).take(u32_at(map, 4) as usize);
        pairs.filter_map(|pair| Some((Self::with_oid(u32_at(pair, 0))?, u32_at(pair, 4))))
    }
}

#[derive(Debug, Clone)]
pub(super) enum Row {
    Relation(Relation),
    Schema { oid: u32, name: String },
    Parent { child: u32, parent: u32 },
    Column(Column),
}

/// A row of `pg_attribute`.
#[derive(Debug, Clone, PartialEq)]
pub(super) struct Column {
    pub table: u32,
    pub name: String,
    /// Its type and flags, without storage and compression.
    /// The options after them are left out, since PGlite 0.6 keeps a counter there.
    definition: [u8; 28],
}

impl Column {
    /// `DROP COLUMN` keeps the column's row, under a name of this form.
    pub fn is_dropped(&self) -> bool {
        self.name.starts_with("........pg.dropped.")
    }

    /// Whether `ALTER COLUMN ... TYPE` led from this row to `new`. With the same type and a `USING`
    /// it writes the same row again. Type and modifier are in the first 16 bytes in every version.
    pub fn is_converted_to(&self, new: &Self) -> bool {
        self == new || self.definition[..16] != new.definition[..16]
    }
}

/// A row of `pg_class`.
#[derive(Debug, Clone)]
pub(super) struct Relation {
    pub oid: u32,
    pub name: String,
    pub schema: u32,
    /// 0 if it has none, or if only `pg_filenode.map` has it.
    pub file: u32,
    /// Not an index, a view, a TOAST table, a temporary table or a system catalog.
    pub is_user_table: bool,
    /// What SQL calls it, if it is a view of the user's.
    pub view_kind: Option<&'static str>,
    pub is_partition: bool,
    /// For the copy that `VACUUM FULL` or `ALTER TABLE` fills, the table whose place it will take.
    pub copy_of: Option<u32>,
}

impl Row {
    pub fn parse(catalog: SystemCatalog, data: &[u8], version: &Layout) -> Option<Self> {
        let oid = u32_at(data, 0);
        let name = || {
            let name = data.get(4..68)?.split(|byte| *byte == 0).next()?;
            Some(String::from_utf8_lossy(name).into_owned())
        };
        Some(match catalog {
            SystemCatalog::Namespace => Self::Schema { oid, name: name()? },
            SystemCatalog::Attribute => {
                let mut definition: [u8; 28] = *data.get(68..)?.first_chunk()?;
                // A conversion resets `attstorage` and `attcompression`. Until Postgres 18, the
                // four bytes of `attcacheoff` came before them.
                let storage_at = if version.major < 18 { 20 } else { 16 };
                definition[storage_at..storage_at + 2].fill(0);
                Self::Column(Column { table: oid, name: name()?, definition })
            }
            SystemCatalog::Inherits => Self::Parent { child: oid, parent: u32_at(data, 4) },
            SystemCatalog::Class => {
                let flags = data.get(version.class_flags_at..)?.get(..20)?;
                let (persistence, kind) = (flags[2], flags[3]);
                let copy_of = Some(u32_at(flags, 16)).filter(|oid| *oid != 0);
                let is_table = matches!(kind, b'r' | b'p') && persistence != b't';
                Self::Relation(Relation {
                    oid,
                    name: name()?,
                    schema: u32_at(data, 68),
                    file: u32_at(data, 88),
                    is_user_table: is_table && oid >= FIRST_USER_OID && copy_of.is_none(),
                    view_kind: match kind {
                        b'v' if oid >= FIRST_USER_OID => Some("view"),
                        b'm' => Some("materialized view"),
                        _ => None,
                    },
                    is_partition: flags[15] != 0,
                    copy_of,
                })
            }
        })
    }
}
