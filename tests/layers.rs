//! Imports point down the table of layers in `docs/architecture.md`, never through `lib.rs`, and
//! never in a cycle.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs,
    path::Path,
};

use proc_macro2::{TokenStream, TokenTree};
use syn::{
    Attribute, Item, ItemMod, UseTree,
    visit::{self, Visit},
};

/// A path from the crate's root, which is itself the empty path.
type ItemPath = Vec<String>;

/// The modules of a crate, and the paths that each names.
#[derive(Default)]
struct Crate {
    modules: BTreeMap<ItemPath, BTreeSet<ItemPath>>,
}

impl Crate {
    /// `read` is given a path below `src/`.
    fn parse(read: &dyn Fn(&str) -> Option<String>) -> Crate {
        let mut parsed = Crate::default();
        let root = syn::parse_file(&read("lib.rs").unwrap()).unwrap();
        parsed.add_module(Vec::new(), &root.items, read);
        parsed
    }

    fn add_module(
        &mut self,
        module: ItemPath,
        items: &[Item],
        read: &dyn Fn(&str) -> Option<String>,
    ) {
        let mut collector = PathCollector::default();
        for item in items {
            collector.visit_item(item);
            let Item::Mod(child) = item else { continue };
            // Test code may use any layer. The simulation and the fuzz targets are test code too.
            if child.attrs.iter().any(is_for_tests) {
                continue;
            }
            let path = [&module[..], &[child.ident.to_string()]].concat();
            let items = child.content.clone().map(|(_, items)| items).unwrap_or_else(|| {
                let stem = path.join("/");
                let text = read(&format!("{stem}.rs")).or_else(|| read(&format!("{stem}/mod.rs")));
                syn::parse_file(&text.unwrap_or_else(|| panic!("{stem} has no file")))
                    .unwrap()
                    .items
            });
            self.add_module(path, &items, read);
        }
        let paths = collector.paths.iter().filter_map(|path| resolve(&module, path)).collect();
        self.modules.insert(module, paths);
    }

    /// `layers` are the top-level modules, from the highest to the lowest.
    fn faults(&self, layers: &[String]) -> Vec<String> {
        let rank = |name: &String| layers.iter().position(|layer| layer == name);
        let mut faults = Vec::new();
        for layer in layers.iter().filter(|it| !self.modules.contains_key(&vec![it.to_string()])) {
            faults.push(format!("the table lists {layer}, which is no module"));
        }
        for (module, paths) in self.modules.iter().filter(|(module, _)| !module.is_empty()) {
            let name = module.join("::");
            if module.len() == 1 && rank(&module[0]).is_none() {
                faults.push(format!("the table lacks {name}"));
            }
            for path in paths.iter().filter(|path| !path.is_empty()) {
                let shown = path.join("::");
                if !self.modules.contains_key(&path[..1]) {
                    faults.push(format!("{name} imports {shown} through lib.rs"));
                } else if rank(&path[0]).zip(rank(&module[0])).is_some_and(|(to, from)| to < from) {
                    faults.push(format!("{name} imports upward: {shown}"));
                }
            }
        }
        faults.extend(self.cycles());
        faults
    }

    /// One fault for each import between sibling modules that is part of a cycle.
    fn cycles(&self) -> Vec<String> {
        let mut edges = BTreeMap::new();
        for (module, paths) in &self.modules {
            for path in paths {
                let shared = module.iter().zip(path).take_while(|(a, b)| a == b).count();
                if let (Some(from), Some(to)) = (module.get(..=shared), path.get(..=shared))
                    && self.modules.contains_key(to)
                {
                    edges.entry((from, to)).or_insert((module, path));
                }
            }
        }
        let reaches = |start, goal| {
            let (mut seen, mut pending) = (BTreeSet::new(), vec![start]);
            while let Some(module) = pending.pop() {
                let next = edges.keys().filter(|(from, to)| *from == module && seen.insert(*to));
                pending.extend(next.map(|(_, to)| *to));
            }
            seen.contains(goal)
        };
        let in_cycle = edges.iter().filter(|((from, to), _)| reaches(*to, *from));
        in_cycle
            .map(|(_, (module, path))| {
                format!("cycle: {} imports {}", module.join("::"), path.join("::"))
            })
            .collect()
    }
}

/// `#[cfg(test)]`, or `#[cfg(any(test, fuzzing))]`.
fn is_for_tests(attribute: &Attribute) -> bool {
    let condition =
        attribute.meta.require_list().map(|list| list.tokens.to_string().replace(' ', ""));
    attribute.path().is_ident("cfg")
        && condition.is_ok_and(|it| ["test", "any(test,fuzzing)"].contains(&it.as_str()))
}

/// `None` unless the path starts with `crate`, `super` or `self`.
fn resolve(module: &[String], path: &[String]) -> Option<ItemPath> {
    if !matches!(path.first()?.as_str(), "crate" | "super" | "self") {
        return None;
    }
    let mut resolved = module.to_vec();
    for segment in path {
        match segment.as_str() {
            "crate" => resolved.clear(),
            "super" => drop(resolved.pop()),
            "self" => {}
            _ => resolved.push(segment.clone()),
        }
    }
    Some(resolved)
}

/// Collects the paths of one module as they are written, without those of its child modules.
#[derive(Default)]
struct PathCollector {
    paths: Vec<ItemPath>,
}

impl PathCollector {
    fn add_use_tree(&mut self, prefix: &[String], tree: &UseTree) {
        let with = |name: String| [prefix, &[name]].concat();
        match tree {
            UseTree::Path(it) => self.add_use_tree(&with(it.ident.to_string()), &it.tree),
            UseTree::Group(it) => it.items.iter().for_each(|tree| self.add_use_tree(prefix, tree)),
            UseTree::Name(it) => self.paths.push(with(it.ident.to_string())),
            UseTree::Rename(it) => self.paths.push(with(it.ident.to_string())),
            UseTree::Glob(_) => self.paths.push(with("*".into())),
        }
    }
}

impl Visit<'_> for PathCollector {
    fn visit_item_mod(&mut self, _: &ItemMod) {}

    /// `pub(super)` and `pub(in path)` import nothing.
    fn visit_visibility(&mut self, _: &syn::Visibility) {}

    fn visit_use_tree(&mut self, tree: &UseTree) {
        self.add_use_tree(&[], tree);
    }

    fn visit_path(&mut self, path: &syn::Path) {
        self.paths.push(path.segments.iter().map(|segment| segment.ident.to_string()).collect());
        visit::visit_path(self, path);
    }

    fn visit_macro(&mut self, call: &syn::Macro) {
        self.visit_path(&call.path);
        self.paths.extend(paths_in_tokens(call.tokens.clone()));
    }

    fn visit_meta_list(&mut self, list: &syn::MetaList) {
        self.paths.extend(paths_in_tokens(list.tokens.clone()));
    }
}

/// The arguments of a macro or an attribute have no syntax tree, so this looks for `a::b::c`.
fn paths_in_tokens(tokens: TokenStream) -> Vec<ItemPath> {
    let (mut paths, mut colons) = (Vec::<ItemPath>::new(), 0);
    let mut nested = Vec::new();
    for token in tokens {
        match (&token, paths.last_mut()) {
            (TokenTree::Ident(name), Some(path)) if colons == 2 => path.push(name.to_string()),
            (TokenTree::Ident(name), _) => paths.push(vec![name.to_string()]),
            (TokenTree::Group(group), _) => nested.extend(paths_in_tokens(group.stream())),
            _ => {}
        }
        let is_colon = matches!(token, TokenTree::Punct(punct) if punct.as_char() == ':');
        colons = if is_colon { colons + 1 } else { 0 };
    }
    paths.into_iter().chain(nested).collect()
}

/// The names in the first column of the first table under "## Code", in order.
fn layers(architecture: &str) -> Vec<String> {
    let (_, section) = architecture.split_once("\n## Code\n").expect("a section named Code");
    let table = section.lines().skip_while(|line| !line.starts_with('|'));
    let rows = table.take_while(|line| line.starts_with('|')).skip(2);
    let names = rows.flat_map(|row| row.split('|').nth(1).unwrap().split('`').skip(1).step_by(2));
    names.map(|name| name.trim_end_matches('/').trim_end_matches(".rs").into()).collect()
}

#[test]
fn the_source_keeps_to_its_layers() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    let layers = layers(&fs::read_to_string(root.join("docs/architecture.md")).unwrap());
    let source = Crate::parse(&|file| fs::read_to_string(root.join("src").join(file)).ok());
    let faults = source.faults(&layers);
    assert!(faults.is_empty(), "see \"Code\" in docs/architecture.md:\n{}", faults.join("\n"));
}

/// The faults of a crate whose layers are `high` and `low`, with these sources.
fn faults(high: &str, low: &str) -> Vec<String> {
    let read = |file: &str| match file {
        "lib.rs" => Some("mod high; mod low; pub use low::Exported;".into()),
        "high/mod.rs" => Some(high.into()),
        "low.rs" => Some(low.into()),
        _ => None,
    };
    Crate::parse(&read).faults(&["high".into(), "low".into()])
}

#[test]
fn an_upward_import_is_caught_however_it_is_written() {
    for low in [
        "use crate::high::A;",
        "use crate::{low::B, high::{A as C}};",
        "use super::high::A;",
        "fn f() { use crate::high::A; }",
        "fn f() -> Vec<crate::high::A> {}",
        "fn f() { println!(\"{}\", (crate::high::A)); }",
        "#[arg(value_parser = crate::high::A)] struct B;",
    ] {
        assert_eq!(faults("", low), ["low imports upward: high::A"], "{low}");
    }
    let nested = "mod inner { use super::super::high::*; }";
    assert_eq!(faults("", nested), ["low::inner imports upward: high::*"]);
}

#[test]
fn an_import_through_lib_rs_is_caught() {
    assert_eq!(faults("use crate::Exported;", ""), ["high imports Exported through lib.rs"]);
    assert_eq!(faults("use super::*;", ""), ["high imports * through lib.rs"]);
}

#[test]
fn a_cycle_between_siblings_is_caught_at_any_depth() {
    let high = "mod a { mod deep { use crate::high::b::B; } }
        mod b { use super::c::C; }
        mod c { fn f() { super::a::f() } }
        mod outside { use super::a::A; }";
    let expected = [
        "cycle: high::a::deep imports high::b::B",
        "cycle: high::b imports high::c::C",
        "cycle: high::c imports high::a::f",
    ];
    assert_eq!(faults(high, ""), expected);
}

#[test]
fn downward_imports_a_parents_items_comments_and_strings_are_allowed() {
    let high = "use crate::low::B; use self::a::A; mod a { use super::{Parent, b::B}; } mod b {}";
    let low = "/// [`crate::high::A`]\npub(crate) const B: &str = \"crate::high::A\";";
    assert_eq!(faults(high, low), [""; 0]);
}

#[test]
fn a_table_that_differs_from_the_modules_is_caught() {
    let table =
        "\n## Code\n\n| In `src/` | Job |\n|---|---|\n| `a/`, `gone.rs` | Not `b` |\n\n| `b` |\n";
    let source = Crate::parse(&|_| Some("mod a {} mod b {}".into()));
    let expected = ["the table lists gone, which is no module", "the table lacks b"];
    assert_eq!(source.faults(&layers(table)), expected);
}
