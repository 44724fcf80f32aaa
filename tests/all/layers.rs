//! Tests the imports in the source against the layers of `docs/architecture.md`, and that they have no
//! cycles. An import counts as one from the file that defines the item, whatever re-exports it passes
//! through. Test modules may import anything.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;

use syn::visit::{self, Visit};

use crate::source::rust_files;

/// The library's layers, lowest first. A module may import only from earlier layers, and the modules listed
/// together in one layer may not import each other.
const LAYERS: &[&[&str]] = &[
    &["error"],
    &["numeric"],
    &["model"],
    &["strategy"],
    &["ops"],
    &["ops::lowering"],
    &["ops::array", "ops::resident"],
    &["ops::truncation"],
    &["ops::adapters"],
    &["backend"],
    &["backend::reference", "backend::cpu", "backend::gpu", "backend::mpi"],
    &["device"],
    &["plan"],
    &["certificate"],
    &["solve"],
    &["losses"],
    &["conic"],
    &["barycenter", "gromov"],
    &["flow"],
    &["internals"],
];

/// The segments of a path from the crate's root to a module or an item, such as `["model", "Cost"]`.
type ItemPath = Vec<String>;

/// The Rust paths that one source file refers to, each made absolute from the crate's root.
#[derive(Default)]
struct Mentions {
    module: ItemPath,
    /// The path of each item that the file imports with `use`, keyed by its local name.
    named: BTreeMap<String, ItemPath>,
    paths: Vec<ItemPath>,
}

impl Mentions {
    fn absolute(&self, names: &[String]) -> ItemPath {
        let mut path = self.module.clone();
        for name in names {
            match name.as_str() {
                "crate" => path.clear(),
                "super" => drop(path.pop()),
                "self" => {}
                _ => path.push(name.clone()),
            }
        }
        path
    }

    fn add_use(&mut self, prefix: &[String], tree: &syn::UseTree) {
        let with = |name: &syn::Ident| [prefix, &[name.to_string()]].concat();
        let (name, path) = match tree {
            syn::UseTree::Path(path) => return self.add_use(&with(&path.ident), &path.tree),
            syn::UseTree::Group(group) => {
                return group.items.iter().for_each(|tree| self.add_use(prefix, tree));
            }
            syn::UseTree::Glob(_) => return self.paths.push(self.absolute(prefix)),
            syn::UseTree::Name(name) => (&name.ident, with(&name.ident)),
            syn::UseTree::Rename(rename) => (&rename.rename, with(&rename.ident)),
        };
        self.named.insert(name.to_string(), self.absolute(&path));
        self.paths.push(self.absolute(&path));
    }
}

impl Visit<'_> for Mentions {
    fn visit_item_use(&mut self, item: &syn::ItemUse) {
        self.add_use(&[], &item.tree);
    }

    fn visit_item_mod(&mut self, item: &syn::ItemMod) {
        if item.ident != "tests" {
            visit::visit_item_mod(self, item);
        }
    }

    /// Skips visibility modifiers, so that the path in `pub(crate)` is not counted as an import.
    fn visit_visibility(&mut self, _: &syn::Visibility) {}

    fn visit_path(&mut self, path: &syn::Path) {
        let names: Vec<String> = path.segments.iter().map(|segment| segment.ident.to_string()).collect();
        if names.len() > 1 {
            self.paths.push(self.absolute(&names));
        }
        visit::visit_path(self, path);
    }

    /// Collects the `crate::` and `super::` paths in a macro call from its text, as `syn` does not parse its
    /// arguments.
    fn visit_macro(&mut self, call: &syn::Macro) {
        let text = call.tokens.to_string().replace(" :: ", "::");
        for word in text.split(|c: char| !c.is_alphanumeric() && !"_:".contains(c)) {
            if word.starts_with("crate::") || word.starts_with("super::") {
                self.paths.push(self.absolute(&word.split("::").map(String::from).collect::<Vec<_>>()));
            }
        }
    }
}

/// For each module of a crate, the modules that it imports from.
struct Imports(BTreeMap<ItemPath, BTreeSet<ItemPath>>);

impl Imports {
    /// Builds the import graph from the path and the source text of each module.
    fn new(sources: impl IntoIterator<Item = (ItemPath, String)>) -> Self {
        let parse = |(module, source): (ItemPath, String)| {
            let mut mentions = Mentions { module: module.clone(), ..Mentions::default() };
            mentions.visit_file(&syn::parse_file(&source).unwrap());
            (module, mentions)
        };
        let files: BTreeMap<ItemPath, Mentions> = sources.into_iter().map(parse).collect();
        let imports = |file: &Mentions| {
            let homes = file.paths.iter().map(|path| home(&files, path));
            (file.module.clone(), homes.filter(|home| *home != file.module).collect())
        };
        Self(files.values().map(imports).collect())
    }

    /// Returns a description of each import that [`LAYERS`] forbids.
    fn against_the_layers(&self) -> Vec<String> {
        let mut faults = Vec::new();
        for (module, imports) in self.0.iter().filter(|(module, _)| !module.is_empty()) {
            let (own_rank, own_layer) = layer(module);
            for import in imports.iter().filter(|import| !import.starts_with(module)) {
                let (rank, layer) = layer(import);
                if rank >= own_rank && layer != own_layer {
                    faults.push(format!("{} imports {}", module.join("::"), import.join("::")));
                }
            }
        }
        faults
    }

    /// Returns the modules that are part of an import cycle. Imports between a module and its ancestors or
    /// descendants do not count.
    fn in_cycles(&self) -> Vec<String> {
        let is_in_cycle = |start: &&ItemPath| {
            let (mut reached, mut frontier) = (BTreeSet::new(), vec![*start]);
            while let Some(module) = frontier.pop() {
                let unrelated =
                    |import: &&ItemPath| !import.starts_with(module) && !module.starts_with(import);
                frontier
                    .extend(self.0[module].iter().filter(unrelated).filter(|&import| reached.insert(import)));
            }
            reached.contains(start)
        };
        self.0.keys().filter(is_in_cycle).map(|module| module.join("::")).collect()
    }
}

/// Returns the module that defines the item at `path`, following re-exports.
fn home(files: &BTreeMap<ItemPath, Mentions>, path: &[String]) -> ItemPath {
    let depth = (0..=path.len()).rfind(|&depth| files.contains_key(&path[..depth])).unwrap();
    match path.get(depth).and_then(|name| files[&path[..depth]].named.get(name)) {
        Some(target) if !target.starts_with(&path[..=depth]) => {
            home(files, &[target, &path[depth + 1..]].concat())
        }
        _ => path[..depth].to_vec(),
    }
}

/// Returns the index in [`LAYERS`] and the name of the innermost layer that contains `module`.
fn layer(module: &[String]) -> (usize, &'static str) {
    let layers =
        LAYERS.iter().enumerate().flat_map(|(rank, group)| group.iter().map(move |name| (rank, *name)));
    let holding =
        layers.filter(|(_, name)| format!("{}::", module.join("::")).starts_with(&format!("{name}::")));
    holding.max_by_key(|(_, name)| name.len()).unwrap_or_else(|| panic!("{module:?} is in no layer"))
}

/// Returns the module path and the text of each file of the crate whose source is in `folder`, except its tests.
fn sources(folder: &str) -> Vec<(ItemPath, String)> {
    let as_module = |(path, text): (PathBuf, String)| {
        let mut module: ItemPath =
            path.with_extension("").iter().map(|name| name.to_str().unwrap().into()).collect();
        module.pop_if(|name| matches!(name.as_str(), "mod" | "lib" | "main"));
        (!module.iter().any(|name| name.ends_with("tests"))).then_some((module, text))
    };
    rust_files(folder).into_iter().filter_map(as_module).collect()
}

fn imports_under(folder: &str) -> Imports {
    Imports::new(sources(folder))
}

#[test]
fn no_module_imports_from_a_later_layer() {
    assert_eq!(imports_under("src").against_the_layers(), [""; 0]);
}

#[test]
fn no_files_import_each_other() {
    for folder in ["src", "crates/io/src", "crates/cli/src", "python/src"] {
        assert_eq!(imports_under(folder).in_cycles(), [""; 0], "{folder}");
    }
}

#[test]
fn each_way_to_break_the_layers_is_found() {
    let with = |module: &str, line: &str| {
        let mut files = sources("src");
        files.iter_mut().find(|file| file.0.join("::") == module).unwrap().1.push_str(line);
        Imports::new(files)
    };
    for (module, line, fault) in [
        ("model::cost", "use crate::Sinkhorn;", "model::cost imports solve::settings"),
        (
            "backend::gpu::axes",
            "use super::super::cpu::{Cpu as Host};",
            "backend::gpu::axes imports backend::cpu",
        ),
        ("ops::lowering::units", "type D = crate::device::Device;", "ops::lowering::units imports device"),
        ("numeric::simd", "fn f() { dbg!(crate::model::Side::A); }", "numeric::simd imports model::side"),
    ] {
        assert_eq!(with(module, line).against_the_layers(), [fault]);
    }
    assert_eq!(with("model::grid", "use super::Measure;").in_cycles(), ["model::grid", "model::measure"]);
}
