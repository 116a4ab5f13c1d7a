//! Reads the version of Postgres and `pg_control` from the start of a snapshot.

use anyhow::Result;

use crate::{
    archive::{encryption::Identities, inspect::VERSION_FILE, reader, tar::TarReader},
    pipeline::blocking,
    postgres::{
        control::{self, Control},
        version,
    },
    store::Download,
};

/// The datadir and each database in it have a version file, so one comes early in any order.
/// `pg_control` may follow all the tables.
const MAX_BYTES: u64 = 64 << 20;

/// What the start of a snapshot tells.
pub(crate) struct Found {
    pub major: String,
    pub control: Option<Control>,
}

/// `None` if not even a version file comes early.
pub(crate) async fn read(snapshot: Download) -> Result<Option<Found>> {
    blocking::run(move |worker| {
        let plain = reader::decode(worker.chunks(snapshot.body), &Identities::default())?;
        let (mut tar, mut bytes_seen) = (TarReader::new(plain), 0);
        let (mut major, mut control, mut has_main_version) = (None, None, false);
        while let Some(member) = tar.next_member()? {
            if member.path == control::PATH {
                control = Some(Control::parse(&tar.small_body()?)?);
            } else if member.path == VERSION_FILE
                || major.is_none() && member.path.rsplit('/').next() == Some(VERSION_FILE)
            {
                major = Some(version::major_in(&tar.small_body()?));
            }
            bytes_seen += member.size;
            // The datadir's own version file decides, as it does in a backup.
            has_main_version |= member.path == VERSION_FILE;
            if bytes_seen > MAX_BYTES || has_main_version && control.is_some() {
                break;
            }
        }
        Ok(major.map(|major| Found { control: control.map(|it| it.of_major(&major)), major }))
    })
    .await
}
