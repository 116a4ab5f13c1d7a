//! Two real age keys, made and parsed once for all seeds.

use std::sync::LazyLock;

use age::secrecy::ExposeSecret;

use crate::{
    archive::encryption::{Identities, Recipients},
    entry::Encryption,
};

/// Whom an archiver encrypts to.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Key {
    None,
    First,
    Second,
}

struct Keyring {
    /// In the order of [`Key`].
    recipients: [Recipients; 3],
    /// Neither key, the first, the second, and both.
    identities: [Identities; 4],
}

static KEYRING: LazyLock<Keyring> = LazyLock::new(|| {
    let dir = tempfile::tempdir().unwrap();
    let [(first, first_file), (second, second_file)] = ["first", "second"].map(|name| {
        #[expect(deprecated, reason = "`age-keygen` makes X25519 keys by default")]
        let (secret, file) = (age::x25519::Identity::generate(), dir.path().join(name));
        std::fs::write(&file, secret.to_string().expose_secret()).unwrap();
        (Recipients::parse([secret.to_public().to_string()]).unwrap(), file)
    });
    let files: [&[_]; 4] = [&[], &[&first_file], &[&second_file], &[&first_file, &second_file]];
    Keyring {
        recipients: [Recipients::default(), first, second],
        identities: files.map(|files| Identities::read(files).unwrap()),
    }
});

impl Key {
    pub fn recipients(self) -> Recipients {
        KEYRING.recipients[self as usize].clone()
    }

    pub fn of(encryption: &Encryption) -> Option<Self> {
        let all = [Self::None, Self::First, Self::Second];
        all.into_iter().find(|key| key.recipients().encryption() == *encryption)
    }

    pub fn rotated(self) -> Self {
        if self == Self::First { Self::Second } else { Self::First }
    }
}

/// The secret halves of `keys`, and no others.
pub(super) fn identities(keys: &[Key]) -> Identities {
    let has = |key| usize::from(keys.contains(&key));
    KEYRING.identities[has(Key::First) + 2 * has(Key::Second)].clone()
}
