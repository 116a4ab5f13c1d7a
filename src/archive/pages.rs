//! Checks the pages of tables and indexes as they go by.

use crate::{
    entry::{Damage, Origin},
    postgres::{PAGE, page},
};

/// Tables sort before `pg_control`, which says whether they have checksums. So each page is checked
/// both ways, and the result that applies is chosen at the end.
#[derive(Default)]
pub(super) struct PageChecker {
    pub pages: u64,
    bad_checksums: BadPages,
    bad_headers: BadPages,
}

#[derive(Default)]
struct BadPages {
    count: u64,
    /// Its file and block number.
    first: Option<(String, u32)>,
}

impl BadPages {
    fn add(&mut self, path: &str, block: u32) {
        self.count += 1;
        self.first.get_or_insert_with(|| (path.into(), block));
    }
}

impl PageChecker {
    pub fn check(&mut self, path: &str, block: u32, page: &[u8; PAGE]) {
        self.pages += 1;
        if !page::has_valid_checksum(page, block) {
            self.bad_checksums.add(path, block);
        }
        if !page::has_valid_header(page) {
            self.bad_headers.add(path, block);
        }
    }

    /// Records a file that ends inside this block.
    pub fn cut_short(&mut self, path: &str, block: u32) {
        self.bad_checksums.add(path, block);
        self.bad_headers.add(path, block);
    }

    pub fn damage(&self, has_checksums: bool) -> Option<Damage> {
        let (bad, defect) = match has_checksums {
            true => (&self.bad_checksums, "fails its page checksum"),
            false => (&self.bad_headers, "is not a valid page"),
        };
        let (file, block) = bad.first.clone()?;
        let more = match bad.count {
            1 => String::new(),
            count => format!(", the first of {count} bad pages"),
        };
        let reason = format!("{file} block {block} {defect}{more}");
        Some(Damage { origin: Origin::Source, reason, file: Some(file), block: Some(block) })
    }
}
