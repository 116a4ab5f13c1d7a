//! The lines of PGlite, and the npm packages that go with each. A new line is one more row.
//!
//! Only what this table names is ever downloaded, so a database cannot choose a package.

pub(super) const PGLITE: &str = "@electric-sql/pglite";

/// An extension that PGlite's makers publish beside it, by its name in SQL.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) struct Package(pub &'static str);

/// The release of a line that gets installed.
#[derive(Debug)]
pub(super) struct Release {
    pub pglite: &'static str,
    pub postgres: u32,
    /// The size of WAL files in a database that this line creates, which tells 0.3 from 0.4.
    pub wal_file_bytes: u64,
    /// An extension is compiled against one exact PGlite, and may not load into the next patch.
    pub packages: &'static [(Package, &'static str)],
}

/// Newest first. A line has a second row where an extension was not built for its newest release.
#[rustfmt::skip]
pub(super) const RELEASES: &[Release] = &[
    Release { pglite: "0.6.3", postgres: 19, wal_file_bytes: 16 << 20, packages: &[
        (Package("age"), "0.1.3"), (Package("pg_hashids"), "0.1.3"),
        (Package("pg_ivm"), "0.1.3"), (Package("pg_textsearch"), "0.1.3"),
        (Package("pg_uuidv7"), "0.1.3"), (Package("pgtap"), "0.1.3"),
        (Package("vector"), "0.1.3"),
    ] },
    Release { pglite: "0.5.17", postgres: 18, wal_file_bytes: 16 << 20, packages: &[
        (Package("age"), "0.0.18"), (Package("pg_hashids"), "0.0.18"),
        (Package("pg_ivm"), "0.0.18"), (Package("pg_textsearch"), "0.0.19"),
        (Package("pg_uuidv7"), "0.0.18"), (Package("pgtap"), "0.0.18"),
        (Package("vector"), "0.0.18"),
    ] },
    Release { pglite: "0.5.8", postgres: 18, wal_file_bytes: 16 << 20, packages: &[
        (Package("age"), "0.0.9"), (Package("pg_hashids"), "0.0.9"),
        (Package("pg_ivm"), "0.0.9"), (Package("pg_textsearch"), "0.0.10"),
        (Package("pg_uuidv7"), "0.0.9"), (Package("pgmq"), "0.0.6"),
        (Package("pgtap"), "0.0.9"), (Package("postgis"), "0.2.8"),
        (Package("vector"), "0.0.9"),
    ] },
    Release { pglite: "0.4.6", postgres: 17, wal_file_bytes: 16 << 20, packages: &[
        (Package("postgis"), "0.0.8"),
    ] },
    Release { pglite: "0.3.16", postgres: 17, wal_file_bytes: 1 << 20, packages: &[] },
    Release { pglite: "0.2.17", postgres: 16, wal_file_bytes: 1 << 20, packages: &[] },
];

/// What a task needs of an engine.
#[derive(Debug, Default)]
pub(super) struct Needs {
    /// The database's major version.
    pub postgres: u32,
    pub wal_file_bytes: Option<u64>,
    /// By their names in SQL, or as the user gave them.
    pub extensions: Vec<String>,
}

impl Package {
    /// Its name on npm.
    pub fn name(self) -> String {
        format!("{PGLITE}-{}", self.suffix())
    }

    fn suffix(self) -> &'static str {
        if self.0 == "vector" { "pgvector" } else { self.0 }
    }

    /// Whether `name` means this extension: in SQL, or on npm with or without the prefix.
    fn is_called(self, name: &str) -> bool {
        [self.0, self.suffix(), &self.name()].contains(&name)
    }
}

impl Release {
    pub fn version_of(&self, package: Package) -> Option<&'static str> {
        self.packages.iter().find(|(it, _)| *it == package).map(|(_, version)| *version)
    }
}

impl Needs {
    /// The packages that must lie beside this version of PGlite.
    pub fn packages(&self, pglite: &str) -> Vec<Package> {
        let is_needed = |package: &Package| self.extensions.iter().any(|it| package.is_called(it));
        packages_of(pglite).into_iter().filter(is_needed).collect()
    }

    /// The release to install: of the line that created the database, if that has every package.
    pub fn release(&self) -> Option<&'static Release> {
        let of_this_major = || RELEASES.iter().filter(|it| it.postgres == self.postgres);
        let wanted: Vec<_> = of_this_major().flat_map(|it| self.packages(it.pglite)).collect();
        of_this_major().min_by_key(|release| {
            let lacking = wanted.iter().filter(|it| release.version_of(**it).is_none()).count();
            (lacking, self.wal_file_bytes.is_some_and(|bytes| bytes != release.wal_file_bytes))
        })
    }
}

/// A version's numbers, by which versions sort.
pub(super) fn numbers(version: &str) -> Vec<u64> {
    version.split(['.', '-', '+']).map_while(|part| part.parse().ok()).collect()
}

/// The first two numbers of a version.
pub(super) fn line(version: &str) -> Vec<u64> {
    numbers(version).into_iter().take(2).collect()
}

/// The rows of this version's line. None for a line that the table does not know.
pub(super) fn releases_of(pglite: &str) -> impl Iterator<Item = &'static Release> + use<> {
    let wanted = line(pglite);
    RELEASES.iter().filter(move |release| line(release.pglite) == wanted)
}

/// The packages that exist for this version's line. A later line is taken to be like the newest.
pub(super) fn packages_of(pglite: &str) -> Vec<Package> {
    let newest = RELEASES[0].pglite;
    let like = if line(pglite) > line(newest) { newest } else { pglite };
    let mut packages = Vec::new();
    for (package, _) in releases_of(like).flat_map(|release| release.packages) {
        if !packages.contains(package) {
            packages.push(*package);
        }
    }
    packages
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::postgres::version::LAYOUTS;

    fn needs(postgres: u32, wal_megabytes: u64, extensions: &[&str]) -> Needs {
        let extensions = extensions.iter().map(|&name| name.into()).collect();
        Needs { postgres, wal_file_bytes: Some(wal_megabytes << 20), extensions }
    }

    #[test]
    fn every_postgres_that_is_checked_has_an_engine_and_the_newest_comes_first() {
        for layout in LAYOUTS {
            assert!(needs(layout.major, 16, &[]).release().is_some(), "{}", layout.major);
        }
        assert!(RELEASES.is_sorted_by(|a, b| numbers(a.pglite) > numbers(b.pglite)));
    }

    #[test]
    fn the_release_is_of_the_line_that_wrote_the_database_and_has_its_extensions() {
        let pglite = |needs: Needs| needs.release().map(|it| it.pglite);
        assert_eq!(pglite(needs(17, 1, &["vector"])), Some("0.3.16"));
        assert_eq!(pglite(needs(17, 16, &[])), Some("0.4.6"));
        assert_eq!(pglite(needs(17, 1, &["postgis"])), Some("0.4.6"));
        assert_eq!(pglite(needs(18, 16, &["vector"])), Some("0.5.17"));
        assert_eq!(pglite(needs(18, 16, &["vector", "postgis"])), Some("0.5.8"));
        assert_eq!(pglite(needs(99, 16, &[])), None);
    }

    #[test]
    fn only_an_extension_of_the_table_becomes_a_package() {
        let names = ["vector", "citext", "tools", "socket", "left-pad", "vector@1", "../x", ""];
        let needs = needs(19, 16, &names);
        assert_eq!(needs.packages("0.6.0"), [Package("vector")]);
        assert_eq!(needs.packages("0.99.0"), [Package("vector")]);
        assert_eq!(needs.packages("0.4.6"), [], "it is inside PGlite's own package");
    }
}
