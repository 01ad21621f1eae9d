//! The arrows between the folders of `src`, as `docs/architecture.md` has them.

use std::{
    collections::BTreeSet,
    fs,
    path::{Path, PathBuf},
};

/// Each may use those after it.
const STACK: [&str; 12] = [
    "cli", "doors", "requests", "upkeep", "records", "rules", "stored", "people", "targets", "audit", "engine", "model",
];

/// The only places that use a folder above their own.
const UPWARD: [(&str, &str); 7] = [
    // They start erasures, or ask whom one has erased.
    ("upkeep/inactivity/", "requests"),
    ("upkeep/recheck/", "requests"),
    ("upkeep/expiry/spared.rs", "requests"),
    ("records/import/", "requests"),
    // A restriction sends notices.
    ("records/restrictions.rs", "requests"),
    // A change of the rules wakes the requests and the sweeper, and is counted before it is stored.
    ("rules/declare.rs", "requests"),
    ("rules/", "upkeep"),
];

fn root() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("src")
}

/// Each file's path under `src`, and its text without the comments.
fn sources(folder: &Path) -> Vec<(String, String)> {
    let mut found = Vec::new();
    for entry in fs::read_dir(folder).unwrap() {
        let path = entry.unwrap().path();
        if path.is_dir() {
            found.extend(sources(&path));
            continue;
        }
        let text = fs::read_to_string(&path).unwrap();
        let code = Vec::from_iter(text.lines().filter(|line| !line.trim_start().starts_with("//")));
        found.push((path.strip_prefix(root()).unwrap().to_str().unwrap().to_owned(), code.join("\n")));
    }
    found
}

fn first_word(text: &str) -> String {
    text.trim_start().chars().take_while(|c| c.is_alphanumeric() || *c == '_').collect()
}

/// The folders that the code names, as in `crate::engine::Tx` or `use crate::{engine::Tx, model::{a, b}}`.
fn folders_named(code: &str) -> BTreeSet<String> {
    let mut folders = BTreeSet::new();
    for path in code.split("crate::").skip(1) {
        folders.insert(first_word(path));
        let mut depth = 0;
        for (position, c) in path.char_indices() {
            depth += i32::from(c == '{') - i32::from(c == '}');
            if depth == 0 {
                break;
            }
            if depth == 1 && (c == '{' || c == ',') {
                folders.insert(first_word(&path[position + 1..]));
            }
        }
    }
    folders
}

#[test]
fn every_way_of_naming_a_folder_is_seen() {
    let code =
        "use crate::{\n    audit,\n    model::{a, b::{c, d}},\n    rules::E,\n};\nfn f(g: crate::engine::H, i: J) {}";
    let mut folders = folders_named(code);
    folders.remove("");
    assert_eq!(Vec::from_iter(folders), ["audit", "engine", "model", "rules"]);
}

#[test]
fn src_has_the_folders_of_the_stack_and_no_others() {
    let entries = fs::read_dir(root()).unwrap().map(|entry| entry.unwrap().file_name().into_string().unwrap());
    let expected = STACK.into_iter().chain(["main.rs", "tests"]).map(str::to_owned);
    assert_eq!(BTreeSet::from_iter(entries), BTreeSet::from_iter(expected));
}

#[test]
fn a_folder_uses_only_those_below_it_but_where_that_is_written_down() {
    let (mut forbidden, mut unused) = (Vec::new(), BTreeSet::from(UPWARD));
    for (path, code) in sources(&root()) {
        let Some(own) = STACK.iter().position(|folder| path.starts_with(&format!("{folder}/"))) else { continue };
        let named = folders_named(&code);
        for above in STACK[..own].iter().filter(|folder| named.contains(**folder)) {
            match UPWARD.iter().find(|(from, to)| path.starts_with(from) && to == above) {
                Some(allowed) => drop(unused.remove(allowed)),
                None => forbidden.push(format!("{path} uses {above}")),
            }
        }
    }
    assert_eq!((forbidden, unused), (vec![], BTreeSet::new()));
}

#[test]
fn no_connector_names_the_engine() {
    for (path, code) in sources(&root().join("targets")) {
        // The crate base64 has a trait of that name.
        let code = code.replace("Engine as _", "");
        assert!(code.split(|c: char| !c.is_alphanumeric()).all(|word| word != "Engine" && word != "Tx"), "{path}");
    }
}

#[test]
fn only_targets_asks_whether_a_target_is_a_database() {
    // These two store a target's kind, and read it from a resource.
    let declare_the_kinds = ["model/target/mod.rs", "doors/operator/resources/target.rs"];
    for (path, code) in sources(&root()) {
        let may_ask =
            path.starts_with("targets/") || path.starts_with("tests/") || declare_the_kinds.contains(&path.as_str());
        let product = code.split("#[cfg(test)]\nmod tests").next().unwrap();
        assert!(
            may_ask || !product.contains("TargetKind::Postgres") && !product.contains("TargetKind::Mysql"),
            "{path}"
        );
    }
}
