//! What is written into a directory takes that directory's owner, so that a command which root
//! runs by hand leaves nothing that the service cannot replace.

use std::{
    fs::{self, File, Permissions},
    os::unix::fs::{MetadataExt, PermissionsExt, fchown},
    path::Path,
};

use rustix::fs::{Mode, OFlags};

const GROUP_WRITE: u32 = 0o020;

/// Gives `new` the owner and group of `parent`, as far as this user and the file system allow.
pub(super) fn inherit(new: &File, parent: &Path) {
    let (Ok(parent), Ok(own)) = (fs::metadata(parent), new.metadata()) else { return };
    let is_for_another_user = own.uid() != parent.uid();
    if is_for_another_user {
        let _ = fchown(new, Some(parent.uid()), None);
    }
    let has_group = own.gid() == parent.gid() || fchown(new, None, Some(parent.gid())).is_ok();
    // A service may hold the directory through its group, and our umask would then lock it out.
    if is_for_another_user && has_group && parent.mode() & GROUP_WRITE != 0 {
        let as_owner = (own.mode() & 0o700) >> 3;
        let _ = new.set_permissions(Permissions::from_mode(own.mode() & 0o7777 | as_owner));
    }
}

/// [`inherit`] for a directory that was just made. A link that has taken its place is not followed.
pub(super) fn inherit_dir(new: &Path, parent: &Path) {
    let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC;
    if let Ok(dir) = rustix::fs::open(new, flags, Mode::empty()) {
        inherit(&dir.into(), parent);
    }
}
