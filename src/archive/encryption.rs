//! Encryption with age. Writing needs only public keys.

use std::{
    collections::BTreeSet,
    fmt,
    io::{self, Write},
    path::Path,
    sync::Arc,
};

use age::{DecryptError, pq, x25519};
use anyhow::Result;

use super::sink::Sink;
use crate::{
    entry::Encryption,
    error::{damaged, from_decoder, usage},
    pipeline::chunks::{self, Chunks, Cursor},
    text,
};

/// A key, and the name by which the index knows its public half.
type Named<K> = (String, Arc<K>);
type PublicKey = Named<dyn age::Recipient + Send + Sync>;
type SecretKey = Named<dyn age::Identity + Send + Sync>;

#[expect(deprecated, reason = "`age-keygen` makes X25519 keys unless it is asked for others")]
fn public_key(text: &str) -> Option<PublicKey> {
    let classic = text.parse().map(|key: x25519::Recipient| (name(&key), Arc::new(key) as _));
    classic
        .or_else(|_| text.parse().map(|key: pq::Recipient| (name(&key), Arc::new(key) as _)))
        .ok()
}

fn secret_key(text: &str) -> Option<SecretKey> {
    let classic = |key: x25519::Identity| (name(&key.to_public()), Arc::new(key) as _);
    let hybrid = |key: pq::Identity| (name(&key.to_public()), Arc::new(key) as _);
    text.parse().map(classic).or_else(|_| text.parse().map(hybrid)).ok()
}

/// The public key itself, or the two ends of a post-quantum one, which has 2,000 characters.
fn name(key: &impl ToString) -> String {
    match key.to_string() {
        long if long.len() > 100 => format!("{}...{}", &long[..40], &long[long.len() - 20..]),
        short => short,
    }
}

/// A text with no key in it gives an empty one, so that it is refused and not taken for "nobody".
fn split_recipients(text: &str) -> Vec<String> {
    let lines = text.lines().filter_map(|line| line.split('#').next());
    let words: Vec<_> = lines.flat_map(str::split_whitespace).map(String::from).collect();
    if words.is_empty() { vec![String::new()] } else { words }
}

/// The public keys that archives are encrypted to. The default is none: no encryption.
#[derive(Clone, Default)]
pub struct Recipients(Vec<PublicKey>);

impl Recipients {
    /// Reads age public keys, each of which starts with `age1`. A text may hold several, apart by
    /// blanks or lines, and `#` comments, as a recipients file does.
    pub fn parse<S: AsRef<str>>(
        keys: impl IntoIterator<Item = S>,
    ) -> Result<Self, crate::error::Error> {
        // The text is not repeated in the error, since it may be a secret key given by mistake.
        let parse = |(index, key): (usize, String)| {
            public_key(&key).ok_or_else(|| {
                usage!(
                    "recipient {} is not an age public key: it must start with age1, as \
                     `age-keygen -y KEYFILE` prints it",
                    index + 1
                )
            })
        };
        let words = keys.into_iter().flat_map(|text| split_recipients(text.as_ref()));
        let keys: Result<_> = words.enumerate().map(parse).collect();
        keys.map(Self).map_err(crate::error::Error)
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(crate) fn encryption(&self) -> Encryption {
        let names: BTreeSet<_> = self.0.iter().map(|(name, _)| name.clone()).collect();
        Encryption(Some(names.into_iter().collect()))
    }

    /// Encrypts what is written to `out`; with no recipient it is `out` itself.
    pub(crate) fn encrypt<'a>(&self, out: Box<dyn Sink + 'a>) -> Result<Box<dyn Sink + 'a>> {
        if self.is_empty() {
            return Ok(out);
        }
        let keys = self.0.iter().map(|(_, key)| key.as_ref() as &dyn age::Recipient);
        Ok(Box::new(age::Encryptor::with_recipients(keys)?.wrap_output(out)?))
    }
}

impl Sink for age::stream::StreamWriter<Box<dyn Sink + '_>> {
    fn finish(mut self: Box<Self>) -> io::Result<()> {
        self.flush()?;
        age::stream::StreamWriter::finish(*self)?.finish()
    }
}

/// An archive is encrypted, and no key at hand opens it.
#[derive(Debug, thiserror::Error)]
pub(crate) enum Locked {
    #[error("it is encrypted; give its secret key with --identity FILE")]
    NoKey,
    #[error("it is encrypted, and not to any key given with --identity; give the right key")]
    WrongKey,
}

/// The secret keys that open encrypted archives. The default is none.
#[derive(Clone, Default)]
pub struct Identities(Vec<SecretKey>);

impl Identities {
    /// Reads key files as `age-keygen` writes them.
    pub fn read<P: AsRef<Path>>(
        files: impl IntoIterator<Item = P>,
    ) -> Result<Self, crate::error::Error> {
        let mut keys = Vec::new();
        for file in files {
            let file = file.as_ref();
            // A secret key given in place of its file's name must not reach a log.
            let name = file.display().to_string();
            let name = if name.to_uppercase().contains("AGE-SECRET-KEY-") {
                "(a key was given, not a file's name)"
            } else {
                &name
            };
            let explain =
                |why| crate::error::Error(usage!("cannot use the identity file {name}: {why}"));
            keys.extend(read_keys(file).map_err(explain)?);
        }
        Ok(Self(keys))
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The names of their public halves.
    pub(crate) fn recipients(&self) -> Vec<String> {
        self.0.iter().map(|(name, _)| name.clone()).collect()
    }

    pub(crate) fn decrypt(&self, source: Chunks) -> Result<Chunks> {
        if self.is_empty() {
            return Err(Locked::NoKey.into());
        }
        let keys = self.0.iter().map(|(_, key)| key.as_ref() as &dyn age::Identity);
        match age::Decryptor::new(Cursor::new(source)).and_then(|header| header.decrypt(keys)) {
            Ok(plain) => Ok(chunks::from_reader(plain, |error| from_decoder("age", error))),
            Err(DecryptError::NoMatchingKeys) => Err(Locked::WrongKey.into()),
            Err(DecryptError::Io(error)) => Err(from_decoder("age", error)),
            Err(error) => Err(damaged!("broken age header: {error}")),
        }
    }
}

fn read_keys(file: &Path) -> Result<Vec<SecretKey>, String> {
    let text = text::read_small_file(file)?;
    let lines = text.lines().map(str::trim).zip(1..);
    let keys = lines.filter(|(line, _)| !line.is_empty() && !line.starts_with('#'));
    let parse = |(line, number)| {
        secret_key(line).ok_or_else(|| {
            format!("line {number} is not a secret key as age-keygen writes it, with no passphrase")
        })
    };
    let keys: Vec<_> = keys.map(parse).collect::<Result<_, _>>()?;
    if keys.is_empty() { Err("it holds no key".into()) } else { Ok(keys) }
}

impl fmt::Debug for Recipients {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Recipients({})", self.0.len())
    }
}

impl fmt::Debug for Identities {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Identities({})", self.0.len())
    }
}
