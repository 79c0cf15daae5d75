//! The modules of the client, the server and the mount import each other in no circle.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

/// A module's names, from the top of its crate.
type Module = Vec<String>;

fn sources(directory: &Path, module: Module, found: &mut BTreeMap<Module, String>) {
    for path in directory.read_dir().unwrap().map(|entry| entry.unwrap().path()) {
        let name = path.file_stem().unwrap().to_str().unwrap();
        let inner = [&module[..], &[name.to_owned()]].concat();
        if path.is_dir() {
            sources(&path, inner, found);
        } else if !["tests", "model"].contains(&name) {
            let text = std::fs::read_to_string(&path).unwrap();
            let code = text.split("#[cfg(test)]\nmod tests {").next().unwrap().to_owned();
            found.insert(if ["mod", "lib"].contains(&name) { module.clone() } else { inner }, code);
        }
    }
}

/// The paths in a `use` tree such as `a::{b, c::D}`.
fn paths(tree: &str) -> Vec<Module> {
    let (mut all, mut open, mut path) = (Vec::new(), Vec::new(), Module::new());
    for piece in tree.split_inclusive(['{', ',', '}']) {
        let names = piece.split(|letter: char| !letter.is_alphanumeric() && letter != '_');
        path.extend(names.filter(|name| !name.is_empty()).map(String::from));
        if piece.ends_with('{') {
            open.push(path.clone());
            continue;
        }
        all.extend(open.last().is_none_or(|prefix| *prefix != path).then(|| path.clone()));
        open.pop_if(|_| piece.ends_with('}'));
        path = open.last().cloned().unwrap_or_default();
    }
    all
}

/// Each import is an arc between the two modules that are siblings where the paths part. An item of an enclosing module
/// stands for all that the enclosing module's own code imports.
fn circles(modules: &BTreeMap<Module, String>) -> Vec<String> {
    let mut arcs = BTreeSet::new();
    for (module, code) in modules {
        let statements = code.split("\nuse ").skip(1).filter_map(|rest| rest.split(';').next());
        for path in statements.flat_map(paths) {
            let ups = path.iter().take_while(|name| *name == "super").count();
            let mut target = match path.first().map(String::as_str) {
                Some("crate") => path[1..].to_vec(),
                Some("self") => [&module[..], &path[1..]].concat(),
                Some("super") => [&module[..module.len() - ups], &path[ups..]].concat(),
                _ => [&module[..], &path].concat(),
            };
            while !modules.contains_key(&target) {
                target.pop();
            }
            let parting = module.iter().zip(&target).take_while(|(ours, theirs)| ours == theirs).count() + 1;
            let [from, to] = [module, &target].map(|path| path[..parting.min(path.len())].join("::"));
            arcs.extend((from != to).then_some((from, to)));
        }
    }
    // What cannot be peeled off from either end lies on a circle.
    loop {
        let (sources, targets): (BTreeSet<_>, BTreeSet<_>) = arcs.iter().cloned().unzip();
        if arcs.extract_if(.., |(from, to)| !sources.contains(to) || !targets.contains(from)).count() == 0 {
            return arcs.iter().map(|(from, to)| format!("{from} uses {to}")).collect();
        }
    }
}

#[test]
fn modules_form_no_circles() {
    let found = ["client", "server", "mount"].map(|name| {
        let mut modules = BTreeMap::new();
        sources(&Path::new(env!("CARGO_MANIFEST_DIR")).join(name).join("src"), Module::new(), &mut modules);
        circles(&modules)
    });
    assert!(found.iter().all(Vec::is_empty), "{found:#?}");
}

#[test]
fn a_circle_between_folders_is_found() {
    let module = |path: &str| Module::from_iter(path.split_terminator('/').map(String::from));
    let files = [("", ""), ("a", ""), ("a/x", "\nuse crate::{b::B, c};"), ("b", "\nuse super::a::x::X;"), ("c", "")];
    assert_eq!(circles(&files.map(|(path, code)| (module(path), code.to_owned())).into()), ["a uses b", "b uses a"]);
}
