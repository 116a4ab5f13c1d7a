//! Finds the flags with which `undo` can restore both sides of a gap, if there are any. Pure.

use super::Gap;
use crate::{
    catalog::{
        Catalog,
        resolve::{Route, resolve},
        target::{Select, Target},
        window::Window,
    },
    commit::Point,
    entry::Entry,
    time::{Stamp, Time},
};

pub(super) struct Offers<'a> {
    catalog: &'a Catalog,
    keys: &'a [String],
    now: Time,
    /// The damage that only reading showed: bases by their keys, and windows by their last chunks,
    /// each with the last commit that can be read.
    damaged_bases: Vec<String>,
    damaged_windows: Vec<(u64, u64)>,
}

impl<'a> Offers<'a> {
    pub fn new(catalog: &'a Catalog, target: &'a Target, now: Time) -> Self {
        let (damaged_bases, damaged_windows) = Default::default();
        Self { catalog, keys: &target.keys, now, damaged_bases, damaged_windows }
    }

    /// Nothing is known of the WAL after `last_read`, so none of it is relied on.
    pub fn add_damage(&mut self, window: &Window, last_read: &Point, base: Option<String>) {
        self.damaged_bases.extend(base);
        self.damaged_windows.push((window.chunks.last_chunk, last_read.commit_seq));
    }

    pub fn undo_flags(&self, gap: &Gap) -> Option<Vec<String>> {
        let Gap { from, to, .. } = Some(gap).filter(|gap| gap.goes_forward())?;
        let has_number = |point: &Point| self.restores(Select::Seq(point.commit_seq), point);
        if to.commit_seq - from.commit_seq == 1 && has_number(from) && has_number(to) {
            return Some(vec!["--seq".into(), to.commit_seq.to_string()]);
        }
        Some(vec!["--since".into(), self.name(from)?, "--until".into(), self.name(to)?])
    }

    /// The commit's time, or else the key of a backup of it.
    fn name(&self, point: &Point) -> Option<String> {
        if self.restores(Select::Time(point.committed_at), point) {
            return Some(Stamp::from(point.committed_at).to_string());
        }
        let mut copies = self.catalog.backups().iter().filter(|it| it.commit_id() == point.id());
        copies.rfind(|backup| self.is_usable(backup)).map(|backup| backup.key.clone())
    }

    fn restores(&self, select: Select, point: &Point) -> bool {
        let generation = Some(point.generation.clone());
        let target = Target { select, generation, keys: self.keys.to_vec() };
        resolve(self.catalog, &target, self.now).is_ok_and(|plan| match plan.route {
            Route::Backup(backup) => backup.commit_id() == point.id() && self.is_usable(backup),
            Route::Replay { window, base, .. } => {
                let hides = |(chunk, last_read): &(u64, u64)| {
                    *chunk == window.chunks.last_chunk && *last_read < point.commit_seq
                };
                self.is_usable(&base.backup) && !self.damaged_windows.iter().any(hides)
            }
        })
    }

    /// With no key at hand the user is taken to have one, and `undo` asks for it.
    fn is_usable(&self, backup: &Entry) -> bool {
        self.catalog.is_sound(backup)
            && !self.damaged_bases.contains(&backup.key)
            && (self.keys.is_empty() || backup.encryption().may_open(self.keys))
    }
}
