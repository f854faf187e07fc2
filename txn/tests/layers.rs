//! The compiler lets any module of a crate use any other, so this is what keeps the layers apart.

use std::fs;
use std::path::Path;

/// Each layer's folder, from the bottom up, and the names by which its code is reached.
const LAYERS: &[(&str, &[&str])] = &[
    ("engine", &["engine"]),
    ("coordinator", &["coordinator", "Coordinator"]),
    ("alloc", &["alloc", "Allocator"]),
    ("tree", &["tree"]),
    ("snapshot", &["snapshot", "Snapshot", "Scan"]),
    ("tx", &["tx", "Tx", "Transaction", "Attempts", "Cursor", "transact"]),
    ("catalog", &["catalog", "compact"]),
];

/// The files that may name a layer above their own, and which.
const UPWARD: &[(&str, &str)] = &[
    // These keep state for the layers above, and never look inside it.
    ("engine/session.rs", "alloc"),
    ("engine/session.rs", "tree"),
    ("engine/state.rs", "tx"),
    ("snapshot/upcalls.rs", "catalog"),
    ("tx/upcalls.rs", "catalog"),
];

/// The words of the paths that begin with `crate::`, each up to the end of its statement or call.
fn words_of_crate_paths(source: &str) -> Vec<&str> {
    let paths = source.split("crate::").skip(1);
    let paths = paths.filter_map(|rest| rest.split([';', '(', ')']).next());
    paths.flat_map(|path| path.split(|c: char| !c.is_alphanumeric() && c != '_')).collect()
}

#[test]
fn no_layer_uses_one_above_it_but_for_the_known_exceptions() {
    let source = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let mut upward = Vec::new();
    for (height, (folder, _)) in LAYERS.iter().enumerate() {
        for file in fs::read_dir(source.join(folder)).unwrap() {
            let file = file.unwrap();
            let text = fs::read_to_string(file.path()).unwrap();
            let words = words_of_crate_paths(&text);
            for (above, names) in &LAYERS[height + 1..] {
                if names.iter().any(|name| words.contains(name)) {
                    upward.push((format!("{folder}/{}", file.file_name().display()), *above));
                }
            }
        }
    }
    upward.sort();
    let upward: Vec<_> = upward.iter().map(|(file, above)| (file.as_str(), *above)).collect();
    assert_eq!(upward, UPWARD);
}
