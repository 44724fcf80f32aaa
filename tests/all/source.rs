//! Tests that the source stays readable: each type's name is unique, no doc comment depends on its neighbour,
//! and each public type of the library has an example.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use syn::{Attribute, Expr, Item, Lit, Meta};

const CRATES: [&str; 4] = ["src", "crates/io/src", "crates/cli/src", "python/src"];

/// Returns every Rust file under the repository's `folder`, as its path within that folder and its text.
pub fn rust_files(folder: &str) -> Vec<(PathBuf, String)> {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join(folder);
    let (mut files, mut unread) = (Vec::new(), vec![root.clone()]);
    while let Some(path) = unread.pop() {
        if path.is_dir() {
            unread.extend(fs::read_dir(path).unwrap().map(|entry| entry.unwrap().path()));
        } else if path.extension().is_some_and(|extension| extension == "rs") {
            files.push((path.strip_prefix(&root).unwrap().into(), fs::read_to_string(&path).unwrap()));
        }
    }
    files
}

/// Returns the doc comments of every top-level type and trait in `folders`, by name.
fn types(folders: &[&str]) -> BTreeMap<String, Vec<String>> {
    let doc_line = |attribute: &Attribute| match &attribute.meta {
        Meta::NameValue(syn::MetaNameValue {
            value: Expr::Lit(syn::ExprLit { lit: Lit::Str(line), .. }),
            ..
        }) => Some(line.value()),
        _ => None,
    };
    let mut types = BTreeMap::<String, Vec<String>>::new();
    for (_, text) in folders.iter().copied().flat_map(rust_files) {
        for item in syn::parse_file(&text).unwrap().items {
            let (name, attributes) = match item {
                Item::Struct(item) => (item.ident, item.attrs),
                Item::Enum(item) => (item.ident, item.attrs),
                Item::Trait(item) => (item.ident, item.attrs),
                Item::Type(item) => (item.ident, item.attrs),
                _ => continue,
            };
            types.entry(name.to_string()).or_default().push(attributes.iter().filter_map(doc_line).collect());
        }
    }
    types
}

#[test]
fn no_two_types_share_a_name() {
    let shared: Vec<String> =
        types(&CRATES).into_iter().filter(|(_, docs)| docs.len() > 1).map(|(name, _)| name).collect();
    assert_eq!(shared, [""; 0]);
}

#[test]
fn no_doc_comment_opens_by_pointing_at_its_neighbour() {
    let mut faults = Vec::new();
    for (path, text) in CRATES.into_iter().flat_map(rust_files) {
        let lines: Vec<&str> = text.lines().map(str::trim_start).collect();
        for pair in lines.windows(2).filter(|pair| !pair[0].starts_with("///")) {
            let opens_with = |words: &&str| pair[1].starts_with(&format!("/// {words}"));
            if ["The same", "That of", "Those of", "Likewise", "Its ", "Their "].iter().any(opens_with) {
                faults.push(format!("{}: {}", path.display(), pair[1]));
            }
        }
    }
    assert_eq!(faults, [""; 0]);
}

#[test]
fn each_exported_type_has_an_example() {
    let (types, root) = (types(&["src"]), include_str!("../../src/lib.rs"));
    let exports = root.split("\npub use ").skip(1).map(|rest| rest.split(';').next().unwrap());
    let names = exports.flat_map(|export| export.split(|c: char| !c.is_alphanumeric()));
    let exported: Vec<(&String, &Vec<String>)> = names.filter_map(|name| types.get_key_value(name)).collect();
    assert!(exported.len() > 40);
    let lacking: Vec<&str> =
        exported.iter().filter(|(_, docs)| !docs[0].contains("```")).map(|(name, _)| name.as_str()).collect();
    assert_eq!(lacking, [""; 0]);
}
