//! The compiler lets any module of a crate use any other, so this is what keeps the layers apart.
//!
//! A file uses a layer if it has a path into it, or calls a method that the layer has added to a lower type.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::Path;

/// The modules of each layer, from the bottom up.
const LAYERS: &[&str] = &[
    "address arena cache error hash image_room key layout log metrics object placement record rows values wait",
    "engine",
    "coordinator setback",
    "alloc",
    "tree",
    "snapshot",
    "tx",
    "catalog compact usage",
    "check copy freeze rebuild",
];

/// The files that may use a layer above their own, and which module of it.
const UPWARD: &[(&str, &str)] = &[
    // These keep state for the layers above, and never look inside it.
    ("engine/session.rs", "alloc"),
    ("engine/session.rs", "tree"),
    ("engine/state.rs", "tx"),
    ("snapshot/upcalls.rs", "catalog"),
    ("tx/upcalls.rs", "catalog"),
    ("tx/upcalls.rs", "compact"),
];

/// The code of each file, by its path from `src`.
type Sources = BTreeMap<String, String>;

fn module(file: &str) -> &str {
    file.split(['/', '.']).next().unwrap()
}

fn height(module: &str) -> usize {
    let has_it = |layer: &&str| layer.split_whitespace().any(|it| it == module);
    LAYERS.iter().position(has_it).unwrap_or_else(|| panic!("put `{module}` in one of the layers"))
}

fn words(code: &str) -> impl Iterator<Item = &str> {
    code.split(|c: char| !c.is_alphanumeric() && c != '_').filter(|word| !word.is_empty())
}

/// The word after each `keyword`.
fn named<'a>(code: &'a str, keyword: &'a str) -> impl Iterator<Item = &'a str> {
    words(code).zip(words(code).skip(1)).filter(move |&(it, _)| it == keyword).map(|(_, name)| name)
}

/// The first word of each path that begins with `prefix`, those inside braces included.
fn heads<'a>(code: &'a str, prefix: &str) -> Vec<&'a str> {
    let mut heads = Vec::new();
    for rest in code.split(prefix).skip(1) {
        let list = rest.strip_prefix('{').map(|list| list.split(';').next().unwrap());
        let mut depth = 0;
        let is_separator = |c| {
            depth += i32::from(c == '{') - i32::from(c == '}');
            c == ',' && depth == 0
        };
        match list {
            Some(list) => heads.extend(list.split(is_separator).filter_map(|it| words(it).next())),
            None => heads.extend(words(rest).next()),
        }
    }
    heads
}

/// The module behind each name at the crate's root.
fn names_at_root(sources: &Sources) -> BTreeMap<&str, &str> {
    let root = &sources["lib.rs"];
    let mut names = BTreeMap::from_iter(named(root, "mod").map(|it| (it, it)));
    for export in root.split("pub use ").skip(1) {
        let mut path = words(export.split(';').next().unwrap());
        let module = path.next().unwrap();
        names.extend(path.map(|name| (name, module)));
    }
    names
}

/// The methods that a module has added to a type of another, with that module.
fn added_methods<'a>(files: &[(&'a str, &'a str)]) -> Vec<(&'a str, &'a str)> {
    let mut added = Vec::new();
    for &(file, code) in files {
        let is_own = |name| {
            let mut own = files.iter().filter(|(other, _)| module(other) == module(file));
            own.any(|(_, code)| {
                named(code, "struct").chain(named(code, "enum")).any(|it| it == name)
            })
        };
        for block in code.split("\nimpl").skip(1) {
            let (header, body) = block.split("\n}").next().unwrap().split_once('{').unwrap();
            if !words(header).any(|word| word == "for" || is_own(word)) {
                added.extend(named(body, "fn").map(|method| (method, module(file))));
            }
        }
    }
    added
}

fn upward_uses(sources: &Sources) -> BTreeSet<(&str, &str)> {
    let names = names_at_root(sources);
    let files = sources.iter().map(|(file, code)| (file.as_str(), code.as_str()));
    let files = Vec::from_iter(files.filter(|&(file, _)| file != "lib.rs"));
    let methods = added_methods(&files);
    let mut upward = BTreeSet::new();
    for &(file, code) in &files {
        let own = height(module(file));
        let depth = file.trim_end_matches("/mod.rs").matches('/').count() + 1;
        let mut paths = heads(code, "crate::");
        paths.extend(heads(code, &"super::".repeat(depth)));
        let by_path = paths.into_iter().filter_map(|head| names.get(head).copied());
        // A name that is defined further down too may be another type's.
        let is_defined_below = |method| {
            let mut below = files.iter().filter(|(other, _)| height(module(other)) <= own);
            below.any(|(_, code)| named(code, "fn").any(|it| it == method))
        };
        let by_call = methods.iter().filter(|&&(method, _)| {
            let is_called = [".", "::"].iter().any(|it| code.contains(&format!("{it}{method}(")));
            is_called && !is_defined_below(method)
        });
        let used = by_path.chain(by_call.map(|&(_, module)| module));
        upward.extend(used.filter(|&it| height(it) > own).map(|it| (file, it)));
    }
    upward
}

/// Reads the files under `folder`, without their comments and tests.
fn read(root: &Path, folder: &Path, sources: &mut Sources) {
    for path in fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()) {
        if path.is_dir() {
            read(root, &path, sources);
        } else if !path.ends_with("tests.rs") && !path.ends_with("testing.rs") {
            let text = fs::read_to_string(&path).unwrap();
            let lines = text.split("#[cfg(test)]\nmod tests {").next().unwrap().lines();
            let code = Vec::from_iter(lines.filter(|line| !line.trim_start().starts_with("//")));
            sources.insert(path.strip_prefix(root).unwrap().display().to_string(), code.join("\n"));
        }
    }
}

#[test]
fn no_layer_uses_one_above_it_but_for_the_known_exceptions() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let mut sources = Sources::new();
    read(&root, &root, &mut sources);
    assert_eq!(Vec::from_iter(upward_uses(&sources)), UPWARD);
}

#[test]
fn each_way_of_reaching_upwards_is_seen() {
    for (file, code) in [
        ("tx/commit.rs", "use crate::freeze::Freeze;"),
        ("tx/commit.rs", "use crate::{engine::{Lane, Engine}, Freeze};"),
        ("tx/commit.rs", "super::super::freeze::begin()"),
        ("tx/mod.rs", "use super::Freeze;"),
        ("tx/commit/steps.rs", "self.engine().thaw()"),
        ("object.rs", "Engine::thaw(engine)"),
    ] {
        let others = [
            ("lib.rs", "mod engine; mod freeze; pub use freeze::Freeze;"),
            ("engine/mod.rs", "pub struct Engine;"),
            ("freeze.rs", "use crate::engine::Engine;\nimpl Engine {\n    fn thaw(&self) {}\n}"),
        ];
        let sources = others.into_iter().chain([(file, code)]);
        let sources = Sources::from_iter(sources.map(|(file, code)| (file.into(), code.into())));
        assert_eq!(Vec::from_iter(upward_uses(&sources)), [(file, "freeze")], "{code}");
    }
}
