//! Reads a datadir's files, which may grow, shrink or go meanwhile, into a visitor.

use anyhow::Result;

use super::{
    pages::{PageReader, Relation},
    root::Root,
};
use crate::{
    archive::{reader::Visitor, tar::Member},
    error::FileContext,
    files::{open_regular, read_at, unless_gone},
    pipeline::{blocking::Worker, chunks::CHUNK_BYTES, progress::Progress},
    postgres::{control, page::RelationFile},
};

pub(super) struct FileCopier<'a, 'o> {
    pub root: &'a Root,
    pub out: &'o mut dyn Visitor,
    worker: &'o Worker,
    progress: &'o Progress,
    buffer: Vec<u8>,
    /// Whether a file went between the listing and its turn.
    pub missed_a_file: bool,
}

impl<'a, 'o> FileCopier<'a, 'o> {
    pub fn new(
        root: &'a Root,
        out: &'o mut dyn Visitor,
        worker: &'o Worker,
        progress: &'o Progress,
    ) -> Self {
        Self { root, out, worker, progress, buffer: vec![0; CHUNK_BYTES], missed_a_file: false }
    }

    /// Without `pages`, tables are taken as they are read.
    pub fn copy(&mut self, members: Vec<Member>, mut pages: Option<&mut PageReader>) -> Result<()> {
        let (total, mut done) = (members.iter().map(|member| member.size).sum(), 0);
        let progress = self.progress;
        for member in members {
            self.worker.check()?;
            if member.is_dir {
                self.out.begin(&member)?;
            } else if member.path == control::PATH {
                let bytes = &self.root.control.bytes;
                self.out.begin(&Member::file(member.path, bytes.len() as u64, member.mtime))?;
                self.out.write(bytes)?;
            } else {
                let report = |read: u64| progress.report(done + read.min(member.size), total);
                self.copy_file(&member, pages.as_deref_mut(), report)?;
                done += member.size;
            }
        }
        Ok(())
    }

    /// Takes as much as the file has when it is opened. If it shrinks, zeros fill the rest, which
    /// replay cuts off again.
    fn copy_file(
        &mut self,
        member: &Member,
        pages: Option<&mut PageReader>,
        report: impl Fn(u64),
    ) -> Result<()> {
        let path = self.root.path.join(&member.path);
        let Some((file, mut size)) = unless_gone(open_regular(&path)).file("read", &path)? else {
            self.missed_a_file = true;
            return Ok(());
        };
        let relation = RelationFile::parse(&member.path);
        let mut pages =
            pages.zip(relation.map(|id| Relation { path: &member.path, id, file: &file }));
        if let Some((pages, relation)) = &mut pages {
            size = pages.settle_size(relation, size)?;
        }
        self.out.begin(&Member::file(member.path.clone(), size, member.mtime))?;
        for offset in (0..size).step_by(CHUNK_BYTES) {
            let piece = &mut self.buffer[..(size - offset).min(CHUNK_BYTES as u64) as usize];
            let read = read_at(&file, piece, offset).file("read", &path)?;
            piece[read..].fill(0);
            if let Some((pages, relation)) = &mut pages {
                pages.check(relation, offset, piece)?;
            }
            self.out.write(piece)?;
            report(offset + piece.len() as u64);
        }
        Ok(())
    }
}
