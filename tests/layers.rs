//! Guards the structure of `src/`: layers run one way, no files import each other in a circle, and
//! only `host` knows the operating system. It reads the sources as text, so it takes a moment.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

/// A module may use only the modules in the rows below its own.
const LAYERS: &[&[&str]] = &[
    &["cli"],
    &["testkit"],
    &["job"],
    &["rules"],
    &["source"],
    &["volume"],
    &["ext"],
    &["fat"],
    &["tree"],
    &["target"],
    &["partition"],
    &["verity"],
    &["vdisk"],
    &["codec"],
    &["block"],
    &["document"],
    &["diag"],
    &["host"],
    &["util"],
];

/// A path from the root of the crate, such as `["plan", "sizing", "choose"]`.
type ItemPath = Vec<String>;

/// The words and the punctuation of each module, without its comments and its tests.
struct Sources(BTreeMap<ItemPath, Vec<String>>);

impl Sources {
    fn read() -> Self {
        let mut sources = Self(BTreeMap::new());
        sources.add(&Path::new(env!("CARGO_MANIFEST_DIR")).join("src"), &[]);
        sources
    }

    fn add(&mut self, directory: &Path, module: &[String]) {
        for path in directory.read_dir().unwrap().map(|entry| entry.unwrap().path()) {
            let name = path.file_stem().unwrap().to_str().unwrap();
            let own = match name {
                "main" | "tests" => continue,
                "lib" | "mod" => module.to_vec(),
                _ => [module, &[name.into()]].concat(),
            };
            if path.is_dir() {
                self.add(&path, &own);
            } else {
                self.0.insert(own, tokens(&std::fs::read_to_string(path).unwrap()));
            }
        }
    }

    /// Every path in a module that starts with `crate`, `super`, or the name of one of its children.
    fn paths_in(&self, module: &[String]) -> Vec<ItemPath> {
        let tokens = &self.0[module];
        let mut found = Vec::new();
        for (at, first) in tokens.iter().enumerate() {
            let starts = tokens.get(at + 1).is_some_and(|next| next == "::")
                && (at == 0 || tokens[at - 1] != "::");
            let child = [module, std::slice::from_ref(first)].concat();
            if starts && (first == "crate" || first == "super" || self.0.contains_key(&child)) {
                expand(&mut &tokens[at..], module.to_vec(), &mut found);
            }
        }
        found
    }

    /// The module that defines an item, following the re-exports of the modules above it.
    fn home_of(&self, item: &[String]) -> ItemPath {
        let depth = (0..=item.len()).rfind(|&len| self.0.contains_key(&item[..len])).unwrap();
        let (module, name) = (&item[..depth], item.get(depth));
        let is_exported = |path: &ItemPath| {
            path.len() > depth + 1 && path.starts_with(module) && path.last() == name
        };
        match self.paths_in(module).into_iter().find(is_exported) {
            Some(deeper) => self.home_of(&deeper),
            None => module.to_vec(),
        }
    }

    /// Each module, with each module that it uses.
    fn uses(&self) -> BTreeSet<(ItemPath, ItemPath)> {
        let of = |module: &ItemPath| {
            let paths = BTreeSet::from_iter(self.paths_in(module));
            paths.iter().map(|path| (module.clone(), self.home_of(path))).collect::<Vec<_>>()
        };
        // Errors name features. That list stands with the format, and uses nothing of it.
        let is_exempt = |(user, used): &(ItemPath, ItemPath)| {
            user.first().is_some_and(|top| top == "diag") && *used == ["ext", "format", "features"]
        };
        self.0.keys().flat_map(of).filter(|edge| !is_exempt(edge)).collect()
    }
}

fn tokens(text: &str) -> Vec<String> {
    let code = text.split("#[cfg(test)]\nmod tests {").next().unwrap();
    let mut tokens = Vec::new();
    for line in code.lines().filter(|line| !line.trim_start().starts_with("//")) {
        let mut rest = line.trim_start();
        while let Some(first) = rest.chars().next() {
            let word = rest.find(|c: char| !c.is_alphanumeric() && c != '_').unwrap_or(rest.len());
            let len = if rest.starts_with("::") { 2 } else { word.max(first.len_utf8()) };
            tokens.push(rest[..len].into());
            rest = rest[len..].trim_start();
        }
    }
    tokens
}

/// Reads one path, or one tree of paths with braces, that continues `path`.
fn expand(tokens: &mut &[String], mut path: ItemPath, found: &mut Vec<ItemPath>) {
    loop {
        match tokens.split_off_first().map_or("", String::as_str) {
            "crate" => path.clear(),
            "super" => drop(path.pop()),
            "self" => {}
            "{" => {
                while tokens[0] != "}" {
                    expand(tokens, path.clone(), found);
                    let alias = if tokens[0] == "as" { 2 } else { 0 };
                    *tokens = &tokens[alias + usize::from(tokens[alias] == ",")..];
                }
                *tokens = &tokens[1..];
                return;
            }
            name => path.push(name.into()),
        }
        if tokens.first().is_none_or(|next| next != "::") {
            return found.push(path);
        }
        *tokens = &tokens[1..];
    }
}

#[track_caller]
fn assert_none(faults: impl IntoIterator<Item = String>) {
    let faults: Vec<_> = faults.into_iter().collect();
    assert!(faults.is_empty(), "\n{}", faults.join("\n"));
}

#[test]
fn a_module_uses_only_the_layers_below_it() {
    let row = |name: &String| {
        let row = LAYERS.iter().position(|row| row.contains(&name.as_str()));
        row.unwrap_or_else(|| panic!("give `{name}` a row in LAYERS and in docs/architecture.md"))
    };
    let uses = Sources::read().uses();
    let between_layers: Vec<_> = (uses.iter())
        .filter(|(user, used)| user.first().zip(used.first()).is_some_and(|(a, b)| a != b))
        .collect();
    assert!(between_layers.len() > 300, "the sources are no longer understood");
    let upward = between_layers.iter().filter(|(user, used)| row(&used[0]) <= row(&user[0]));
    assert_none(upward.map(|(user, used)| format!("{} uses {}", user.join("::"), used.join("::"))));
}

/// A child may use what its parent defines, but the children of one module must have an order.
#[test]
fn no_files_import_each_other_in_a_circle() {
    let mut edges = BTreeSet::new();
    for (user, used) in Sources::read().uses() {
        if let Some(fork) = user.iter().zip(&used).position(|(a, b)| a != b) {
            edges.insert((user[..=fork].join("::"), used[..=fork].join("::")));
        }
    }
    // An edge that is part of a circle has another edge before it and another after it.
    loop {
        let (users, used): (BTreeSet<_>, BTreeSet<_>) = edges.iter().cloned().unzip();
        let before = edges.len();
        edges.retain(|(from, to)| used.contains(from) && users.contains(to));
        if edges.len() == before {
            return assert_none(edges.iter().map(|(user, used)| format!("{user} uses {used}")));
        }
    }
}

#[test]
fn only_the_host_module_knows_the_operating_system() {
    const SYSTEM: &[&str] = &["rustix", "libc", "memmap2", "signal_hook", "windows_sys", "os"];
    let mut faults = Vec::new();
    for (module, tokens) in Sources::read().0 {
        let is_system = |pair: &&[String]| {
            (SYSTEM.contains(&pair[0].as_str()) && pair[1] == "::") || pair[0] == "unsafe"
        };
        if let Some(pair) = tokens.windows(2).find(is_system)
            && module.first().is_none_or(|top| top != "host")
        {
            faults.push(format!("{} has `{}`", module.join("::"), pair[0]));
        }
    }
    assert_none(faults);
}
