//! Checks that the library's public API still serves programs written for the released commit.
//!
//! `xtask/released-api.txt` has one line for each promise of that commit: an item with its
//! signature, a trait that a type implements, or a cargo feature. The same listing is made from
//! rustdoc's JSON for this checkout, and must contain every one of those lines. Where an addition
//! would break a program too, as a variant of an exhaustive enum would, one line lists all members.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::Permissions;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use clap::Args;
use serde_json::Value;

use crate::command;

const LISTING: &str = "xtask/released-api.txt";

#[derive(Args)]
pub struct Options {
    /// Replace the listing with the API of this checkout, which must be a new release
    #[arg(long, value_name = "DIRECTORY")]
    record: Option<PathBuf>,
}

pub fn run(options: &Options) -> Result<()> {
    let file = crate::workspace().join(LISTING);
    let lines = listing(options.record.as_deref().unwrap_or(crate::workspace()))?;
    if options.record.is_some() {
        return Ok(std::fs::write(file, String::from_iter(lines.into_iter().map(|it| it + "\n")))?);
    }
    let released = std::fs::read_to_string(file)?;
    let lost = Vec::from_iter(released.lines().filter(|line| !lines.contains(*line)));
    ensure!(lost.is_empty(), "these have gone or changed since the release:\n{}", lost.join("\n"));
    println!("All {} lines of {LISTING} still hold.", released.lines().count());
    Ok(())
}

fn listing(checkout: &Path) -> Result<BTreeSet<String>> {
    // Only rustdoc gets the variable that unlocks JSON. In cargo's, it would rerun build scripts.
    let (target, wrapper) = (judge::target_dir(), judge::target_dir().join("rustdoc-json"));
    let script = "#!/bin/sh\nRUSTC_BOOTSTRAP=1 exec rustdoc \"$@\"\n";
    std::fs::write(&wrapper, script)?;
    std::fs::set_permissions(&wrapper, Permissions::from_mode(0o755))?;
    let mut rustdoc = judge::cargo();
    rustdoc.current_dir(checkout).env("RUSTDOC", wrapper).env("CARGO_TARGET_DIR", target);
    rustdoc.args(["rustdoc", "--quiet", "--locked", "--lib", "--no-default-features"]);
    rustdoc.args(["--", "-Zunstable-options", "--output-format=json"]);
    command::run(&mut rustdoc)?;
    let json: Value = serde_json::from_slice(&std::fs::read(target.join("doc/ext4img.json"))?)?;
    let mut api = Api { json: &json, names: BTreeMap::new(), lines: BTreeSet::new() };
    let mut items = Vec::new();
    api.find(&json["root"], "", &mut items);
    api.names = items.iter().map(|(name, item)| (item["id"].to_string(), name.clone())).collect();
    items.iter().for_each(|(name, item)| api.describe(name, item));

    let mut metadata = judge::cargo();
    metadata.current_dir(checkout).args(["metadata", "--no-deps", "--format-version=1"]);
    let metadata: Value = serde_json::from_str(&command::output(&mut metadata)?)?;
    let package = list(&metadata["packages"]).find(|package| package["name"] == "ext4img");
    let features = package.and_then(|it| it["features"].as_object()).context("no features")?;
    api.lines.extend(features.keys().map(|name| format!("cargo feature {name}")));
    Ok(api.lines)
}

fn list(value: &Value) -> impl Iterator<Item = &Value> {
    value.as_array().into_iter().flatten()
}

fn text(value: &Value) -> &str {
    value.as_str().unwrap_or_default()
}

/// The name and the content of a variant of one of rustdoc's enums.
fn variant(value: &Value) -> (&str, &Value) {
    let only = value.as_object().and_then(|object| object.iter().next());
    only.map_or((text(value), &Value::Null), |(name, content)| (name, content))
}

fn join(parts: impl IntoIterator<Item = String>, separator: &str) -> String {
    Vec::from_iter(parts).join(separator)
}

fn within(open: &str, content: String, close: &str) -> String {
    if content.is_empty() { content } else { format!("{open}{content}{close}") }
}

struct Api<'a> {
    json: &'a Value,
    /// The public path of each item, by its id.
    names: BTreeMap<String, String>,
    lines: BTreeSet<String>,
}

impl<'a> Api<'a> {
    fn item(&self, id: &Value) -> &'a Value {
        &self.json["index"][id.to_string()]
    }

    /// Collects what a program can name in a module.
    fn find(&mut self, module: &Value, prefix: &str, found: &mut Vec<(String, &'a Value)>) {
        for item in list(&self.item(module)["inner"]["module"]["items"])
            .map(|id| self.item(id))
            .collect::<Vec<_>>()
        {
            let (name, id) = match variant(&item["inner"]) {
                ("use", export) => (text(&export["name"]), &export["id"]),
                _ => (text(&item["name"]), &item["id"]),
            };
            match variant(&self.item(id)["inner"]).0 {
                "module" => self.find(id, &format!("{prefix}{name}::"), found),
                "" => drop(self.lines.insert(format!("{prefix}{name}: re-export"))),
                _ => found.push((format!("{prefix}{name}"), self.item(id))),
            }
        }
    }

    fn describe(&mut self, name: &str, item: &Value) {
        let (kind, inner) = variant(&item["inner"]);
        let generics = self.generics(&inner["generics"]);
        let is_open = item["attrs"].to_string().contains("non_exhaustive");
        let mut members = Vec::from_iter(
            list(&inner["variants"]).chain(list(&inner["items"])).map(|id| self.item(id)),
        );
        let (shape, fields) = variant(&inner["kind"]);
        let hides_fields =
            fields["has_stripped_fields"] == true || list(fields).any(Value::is_null);
        members.extend(list(&fields["fields"]).chain(list(fields)).map(|id| self.item(id)));
        members.retain(|member| !member.is_null());
        let names = |wanted: &dyn Fn(&Value) -> bool| {
            join(members.iter().filter(|it| wanted(it)).map(|it| text(&it["name"]).into()), ", ")
        };
        let line = match kind {
            "function" => self.function(inner),
            "struct_field" => self.of_type(inner),
            "constant" | "assoc_const" | "static" => {
                format!("const {}", self.of_type(&inner["type"]))
            }
            "type_alias" | "assoc_type" => {
                format!("type{generics} = {}", self.of_type(&inner["type"]))
            }
            "trait" => {
                let required = names(&|member| member["inner"]["function"]["has_body"] == false);
                format!("trait{generics}: {} {{{required}}}", self.bounds(&inner["bounds"]))
            }
            _ => {
                if !is_open && !hides_fields {
                    self.lines.insert(format!("{name}: has only {{{}}}", names(&|_| true)));
                }
                // No program can construct or match a tuple struct that has a private field.
                let is_plain = shape == "plain" || (kind == "struct" && hides_fields);
                format!("{kind}{generics} {}", if is_plain { "" } else { shape })
            }
        };
        self.lines.insert(format!("{name}: {}", line.trim_end()));
        // A program may cast an enum whose variants have no fields to a number.
        let is_numbered = members.iter().all(|it| it["inner"]["variant"]["kind"] == "plain");
        for (index, member) in members.into_iter().enumerate() {
            let name = format!("{name}::{}", text(&member["name"]));
            if is_numbered {
                let given = member["inner"]["variant"]["discriminant"]["value"].as_str();
                self.lines
                    .insert(format!("{name} = {}", given.map_or(index.to_string(), Into::into)));
            } else {
                self.describe(&name, member);
            }
        }
        let own = if kind == "trait" { "implementations" } else { "impls" };
        for block in Vec::from_iter(list(&inner[own]).map(|id| &self.item(id)["inner"]["impl"])) {
            self.describe_impl(name, block);
        }
    }

    fn describe_impl(&mut self, name: &str, block: &Value) {
        /// Only the compiler can name these.
        const UNSTABLE: [&str; 3] = ["Freeze", "StructuralPartialEq", "UnsafeUnpin"];
        if block["trait"].is_null() {
            for item in Vec::from_iter(list(&block["items"]).map(|id| self.item(id))) {
                self.describe(&format!("{name}::{}", text(&item["name"])), item);
            }
        } else if block["blanket_impl"].is_null() && block["is_negative"] != true {
            let (implemented, target) = (self.path(&block["trait"]), self.of_type(&block["for"]));
            if !UNSTABLE.iter().any(|unstable| implemented.ends_with(unstable)) {
                self.lines.insert(format!("{target}: impl {implemented}"));
            }
        }
    }

    fn function(&self, function: &Value) -> String {
        let inputs = list(&function["sig"]["inputs"]).map(|input| self.of_type(&input[1]));
        let constness = if function["header"]["is_const"] == true { "const " } else { "" };
        let output = within(" -> ", self.of_type(&function["sig"]["output"]), "");
        let generics = self.generics(&function["generics"]);
        format!("{constness}fn{generics}({}){output}", join(inputs, ", "))
    }

    fn generics(&self, generics: &Value) -> String {
        let declared =
            list(&generics["params"]).filter(|it| it["kind"]["type"]["is_synthetic"] != true);
        let declared =
            declared.map(|it| (text(&it["name"]).to_owned(), &it["kind"]["type"]["bounds"]));
        let clauses = list(&generics["where_predicates"]).map(|it| &it["bound_predicate"]);
        let all = declared.chain(clauses.map(|it| (self.of_type(&it["type"]), &it["bounds"])));
        within(
            "<",
            join(all.map(|(name, bounds)| name + &within(": ", self.bounds(bounds), "")), ", "),
            ">",
        )
    }

    fn bounds(&self, bounds: &Value) -> String {
        let each = list(bounds).map(|bound| match variant(bound) {
            ("trait_bound", it) if it["modifier"] == "maybe" => {
                format!("?{}", self.path(&it["trait"]))
            }
            ("trait_bound", it) => self.path(&it["trait"]),
            ("outlives", lifetime) => text(lifetime).into(),
            (kind, other) => format!("{kind}{other}"),
        });
        join(each, " + ")
    }

    /// A type of another crate goes by its first module and its name, which outlast its moves there.
    fn path(&self, path: &Value) -> String {
        let id = path["id"].to_string();
        let name = self.names.get(&id).cloned().unwrap_or_else(|| {
            match &Vec::from_iter(list(&self.json["paths"][&id]["path"]).map(text))[..] {
                ["ext4img", .., last] => format!("private {last}"),
                ["core" | "alloc" | "std", first, .., last] | [first, .., last] => {
                    format!("{first}::{last}")
                }
                _ => text(&path["path"]).into(),
            }
        });
        name + &match variant(&path["args"]) {
            ("parenthesized", it) => {
                let inputs = join(list(&it["inputs"]).map(|input| self.of_type(input)), ", ");
                format!("({inputs}){}", within(" -> ", self.of_type(&it["output"]), ""))
            }
            (_, it) => {
                let arguments = list(&it["args"]).map(|argument| match variant(argument) {
                    ("type", of) => self.of_type(of),
                    (_, other) => other.as_str().unwrap_or(text(&other["expr"])).into(),
                });
                let constraints = list(&it["constraints"]).map(|it| {
                    let bound = self.of_type(&it["binding"]["equality"]["type"])
                        + &self.bounds(&it["binding"]["constraint"]);
                    format!("{} = {bound}", text(&it["name"]))
                });
                within("<", join(arguments.chain(constraints), ", "), ">")
            }
        }
    }

    fn of_type(&self, of: &Value) -> String {
        match variant(of) {
            ("", _) => String::new(),
            ("resolved_path", path) => self.path(path),
            ("primitive" | "generic", name) => text(name).into(),
            ("slice", element) => format!("[{}]", self.of_type(element)),
            ("array", it) => format!("[{}; {}]", self.of_type(&it["type"]), text(&it["len"])),
            ("tuple", all) => format!("({})", join(list(all).map(|it| self.of_type(it)), ", ")),
            ("impl_trait", bounds) => format!("impl {}", self.bounds(bounds)),
            ("function_pointer", function) => self.function(function),
            ("qualified_path", it) => {
                format!("{}::{}", self.of_type(&it["self_type"]), text(&it["name"]))
            }
            ("dyn_trait", it) => {
                format!(
                    "dyn {}",
                    join(list(&it["traits"]).map(|it| self.path(&it["trait"])), " + ")
                )
            }
            ("borrowed_ref", it) => {
                let mutability = if it["is_mutable"] == true { "mut " } else { "" };
                let lifetime = within("", text(&it["lifetime"]).into(), " ");
                format!("&{lifetime}{mutability}{}", self.of_type(&it["type"]))
            }
            (kind, other) => format!("{kind}{other}"),
        }
    }
}
