//! A parsed bundle: where each export is, what it reaches, and whether two scripts are the same code.

use std::{
    collections::{HashMap, HashSet},
    path::PathBuf,
    sync::{Arc, Mutex, PoisonError},
};

use swc_common::{Span, Spanned};
use swc_ecma_ast::{Expr, Lit};

use super::{
    Bundle, Export, Script, canonical, draft, lower,
    module::{Item, Module, Role, Slot},
    parse::{self, Language},
    uses::{Use, string_value},
    with_deep_stack,
};
use crate::{
    error::{Error, Result},
    project::{Kind, ScriptId},
    text::{Place, sha256},
};

/// Parses bundles. Helpers, which many scripts share, are parsed once.
pub struct Analyzer {
    pub root: PathBuf,
    helpers: Mutex<HashMap<Text, Arc<Module>>>,
}

type Text = (Language, Arc<str>);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Difference {
    None,
    /// In `test` or `down` alone.
    Beside,
    /// In `up`, or anywhere in a plain script.
    Up,
}

/// An item: its file's position in the bundle, and its own in the file.
pub type Spot = (usize, usize);

pub struct Code<'a> {
    pub bundle: &'a Bundle,
    pub modules: Vec<Arc<Module>>,
    pub(super) analyzer: &'a Analyzer,
}

/// An export's value, after following plain names and imports to it.
pub struct Value {
    pub spot: Spot,
    pub expr: Expr,
    /// The items passed on the way, which say nothing that the value does not.
    via: Vec<Spot>,
}

impl Analyzer {
    pub fn new(root: PathBuf) -> Self {
        Self { root, helpers: Mutex::default() }
    }

    pub(super) fn module(&self, path: &str, text: &Arc<str>, is_helper: bool) -> Result<Arc<Module>> {
        let helpers = || self.helpers.lock().unwrap_or_else(PoisonError::into_inner);
        let key = (Language::of(path), text.clone());
        if let Some(known) = is_helper.then(|| helpers().get(&key).cloned()).flatten() {
            return Ok(known);
        }
        let (program, scopes) = parse::parse(&self.shown(path), text)?;
        let module = Arc::new(lower::lower(program, scopes));
        if is_helper {
            helpers().insert(key, module.clone());
        }
        Ok(module)
    }

    pub fn shown(&self, path: &str) -> String {
        self.root.join(path).display().to_string()
    }

    /// Parses a bundle and hands it to `work`, on a stack that is deep enough for any walk.
    pub fn with<T>(&self, bundle: &Bundle, work: impl FnOnce(&Code<'_>) -> T) -> Result<T> {
        let links = bundle.files.iter().flat_map(|file| &file.imports);
        if bundle.files.is_empty() || links.into_iter().any(|link| link.file as usize >= bundle.files.len()) {
            return Err(Error::database("the stored source is incomplete"));
        }
        with_deep_stack(|| {
            let files = bundle.files.iter().enumerate();
            let modules = files.map(|(position, file)| self.module(&file.path, &file.text, position > 0));
            Ok(work(&Code { bundle, modules: modules.collect::<Result<_>>()?, analyzer: self }))
        })
    }

    /// A script from the source that a record or the journal holds.
    pub fn restore(&self, id: &ScriptId, bundle: Arc<Bundle>) -> Result<Script> {
        self.with(&bundle, |code| code.script(id, bundle.clone()))
    }

    pub fn fingerprints(&self, script: &Script) -> Result<Fingerprints> {
        self.with(&script.bundle, |code| match script.id.kind().is_versioned() {
            true => Fingerprints(Export::ALL.map(|export| code.fingerprint(export))),
            false => Fingerprints([String::new(), code.whole_fingerprint(), String::new()]),
        })
    }

    pub fn difference(&self, stored: &Script, local: &Script) -> Result<Difference> {
        if stored.hash == local.hash {
            return Ok(Difference::None);
        }
        Ok(self.fingerprints(stored)?.difference(&self.fingerprints(local)?))
    }
}

/// One for each of `test`, `up` and `down`.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Fingerprints(pub(super) [String; 3]);

impl Fingerprints {
    pub fn of(&self, export: Export) -> &str {
        &self.0[export as usize]
    }

    pub fn difference(&self, other: &Self) -> Difference {
        match (self.of(Export::Up) == other.of(Export::Up), self == other) {
            (false, _) => Difference::Up,
            (true, false) => Difference::Beside,
            (true, true) => Difference::None,
        }
    }
}

impl Code<'_> {
    pub fn item(&self, (file, item): Spot) -> &Item {
        &self.modules[file].items[item]
    }

    pub fn place(&self, file: usize, span: Span) -> Place {
        let source = &self.bundle.files[file];
        Place::new(self.analyzer.shown(&source.path), &source.text, parse::offset(span))
    }

    pub(super) fn spots(&self, file: usize, wanted: impl Fn(&Role) -> bool) -> Vec<Spot> {
        let items = self.modules[file].items.iter().enumerate();
        items.filter(|(_, item)| wanted(&item.role)).map(|(position, _)| (file, position)).collect()
    }

    /// The items that make up `path` of a file's exports; for an empty path, all of them.
    pub(super) fn exported(&self, file: usize, path: &[String]) -> Vec<Spot> {
        let (mut found, mut pending, mut seen) = (vec![], vec![file], HashSet::new());
        while let Some(file) = pending.pop() {
            if !seen.insert(file) {
                continue;
            }
            let path = match path {
                [first, rest @ ..] if first == "default" && !self.modules[file].has_own_default => rest,
                path => path,
            };
            let named = self.spots(file, |role| match (role, path) {
                (Role::Export { .. }, []) | (Role::Export { slot: Slot::Whole, .. }, _) => true,
                (Role::Export { slot: Slot::Named(name), .. }, [first, ..]) => name == first,
                (Role::Export { slot: Slot::InDefault(name), .. }, [first, rest @ ..]) => {
                    first == "default" && rest.first().is_none_or(|member| member == name)
                }
                _ => false,
            });
            if named.is_empty() || path.is_empty() {
                pending.extend(self.modules[file].items.iter().filter_map(|item| match &item.role {
                    Role::ExportAll { from } => self.bundle.files[file].linked(from),
                    _ => None,
                }));
            }
            found.extend(named);
        }
        found
    }

    /// The items that give the script its export `name`, by that name or inside its default export.
    pub(super) fn roots(&self, name: &str) -> Vec<Spot> {
        let named = self.exported(0, &[name.into()]);
        if named.is_empty() { self.exported(0, &["default".into(), name.into()]) } else { named }
    }

    pub fn value(&self, name: &str) -> Option<Value> {
        let is_member = |spot: &Spot| match &self.item(*spot).role {
            Role::Export { slot: Slot::Named(named) | Slot::InDefault(named), .. } => named != "default",
            _ => false,
        };
        let mut spot = self.roots(name).into_iter().rfind(is_member)?;
        let mut via = vec![];
        loop {
            via.push(spot);
            let role = &self.item(spot).role;
            let expr = match role {
                Role::Export { value, .. } => value.unwrap_parens().clone(),
                declared => declared.declared_value()?.unwrap_parens().clone(),
            };
            let named = expr.as_ident().filter(|name| name.ctxt == self.modules[spot.0].scopes.top);
            match named.and_then(|name| self.definition(spot.0, &name.sym)).filter(|next| !via.contains(next))
            {
                Some(next) => spot = next,
                None => return Some(Value { spot, expr, via }),
            }
        }
    }

    /// The one item that gives a top-level name its value.
    fn definition(&self, file: usize, name: &str) -> Option<Spot> {
        let [spot] = self.spots(file, |role| role.declares(name))[..] else { return None };
        match &self.item(spot).role {
            Role::Import { from, member: Some(member), .. } => {
                let exports =
                    self.exported(self.bundle.files[file].linked(from)?, std::slice::from_ref(member));
                let is_it = |spot: &Spot| matches!(&self.item(*spot).role, Role::Export { slot: Slot::Named(name), .. } if name == member);
                exports.into_iter().rfind(is_it)
            }
            role => role.declared_value().map(|_| spot),
        }
    }

    /// `roots` and all that they use, in the order of first use, so that moving a helper changes
    /// nothing. Each file that is entered adds its top-level statements.
    pub fn reach(&self, roots: &[Spot]) -> Vec<Spot> {
        let (mut reached, mut seen, mut entered) = (vec![], HashSet::new(), HashSet::new());
        let mut pending: Vec<Spot> = roots.iter().rev().copied().collect();
        let mut files = vec![0];
        loop {
            while let Some(spot) = pending.pop() {
                if seen.insert(spot) {
                    reached.push(spot);
                    files.push(spot.0);
                    pending.extend(self.used_by(spot, &mut files).into_iter().rev());
                }
            }
            let Some(file) = files.iter().copied().find(|file| entered.insert(*file)) else { return reached };
            let always = self
                .spots(file, |role| matches!(role, Role::Statement(_) | Role::Import { local: None, .. }));
            pending.extend(always.into_iter().rev());
        }
    }

    fn used_by(&self, spot: Spot, files: &mut Vec<usize>) -> Vec<Spot> {
        let (file, item) = (spot.0, self.item(spot));
        let mut imported = |from: &str, path: &[String]| {
            let target = self.bundle.files[file].linked(from);
            files.extend(target);
            target.map(|target| self.exported(target, path)).unwrap_or_default()
        };
        let within = |first: Option<&str>, path: &[String]| -> Vec<String> {
            first.map(String::from).into_iter().chain(path.iter().cloned()).collect()
        };
        if let Role::Import { local: None, from, .. } = &item.role {
            imported(from, &[]);
        }
        let mut used = vec![];
        for usage in &item.uses {
            match usage {
                Use::Module { from, path } => used.extend(imported(from, path)),
                Use::Exports { path } => used.extend(self.exported(file, path)),
                // Called as a member of the exports, a function's `this` is the exports.
                Use::This { path } if path.is_empty() && !matches!(item.role, Role::Export { .. }) => {}
                Use::This { path } => {
                    used.extend(self.exported(file, path));
                    used.extend(self.exported(file, &within(Some("default"), path)));
                }
                Use::Local { name, path } => {
                    for declared in self.spots(file, |role| role.declares(name)) {
                        used.push(declared);
                        match &self.item(declared).role {
                            Role::Import { from, member, .. } => {
                                used.extend(imported(from, &within(member.as_deref(), path)))
                            }
                            Role::Alias { of_default, .. } => {
                                used.extend(
                                    self.exported(file, &within(of_default.then_some("default"), path)),
                                );
                            }
                            _ => {}
                        }
                    }
                }
            }
        }
        used
    }

    pub fn reached_by(&self, export: Export) -> Vec<Spot> {
        self.reach(&self.roots(export.name()))
    }

    fn fingerprint(&self, export: Export) -> String {
        let value = self.value(export.name());
        let via = value.as_ref().map(|value| value.via.clone()).unwrap_or_default();
        let others = self.reached_by(export).into_iter().filter(|spot| !via.contains(spot));
        let forms = value
            .map(|value| canonical::form(value.expr))
            .into_iter()
            .chain(others.filter_map(|spot| self.form(spot)));
        sha256(forms.collect::<Vec<_>>().join("\n"))
    }

    fn whole_fingerprint(&self) -> String {
        let is_metadata = |role: &Role| {
            ["description", "idempotent"].iter().any(|name| {
                role.declares(name) && !self.roots(name).is_empty()
                    || matches!(role, Role::Export { slot: Slot::Named(named), .. } if named == name)
            })
        };
        let reached = self.reach(&self.spots(0, |role| !is_metadata(role)));
        sha256(reached.into_iter().filter_map(|spot| self.form(spot)).collect::<Vec<_>>().join("\n"))
    }

    /// What an item adds to a fingerprint. Plumbing that only passes a name along adds nothing, so a
    /// helper can move into `_lib/` without changing its patches.
    fn form(&self, spot: Spot) -> Option<String> {
        let role = &self.item(spot).role;
        Some(match role {
            Role::Declaration { names, statement } => match role.declared_value() {
                Some(value) => format!("{names:?} = {}", canonical::form(value)),
                None => canonical::form(statement.clone()),
            },
            Role::Statement(statement) => canonical::form(statement.clone()),
            Role::Export { slot, value } => {
                let name = match slot {
                    Slot::Named(name) | Slot::InDefault(name) => name,
                    Slot::Whole => "default",
                };
                if value.unwrap_parens().as_ident().is_some_and(|local| local.sym == name) {
                    return None;
                }
                format!("{:?} = {}", [name], canonical::form((**value).clone()))
            }
            Role::Import { local, from, member, .. } if self.bundle.files[spot.0].linked(from).is_none() => {
                format!("{local:?} = {member:?} of {}", from.trim_start_matches("node:"))
            }
            _ => return None,
        })
    }

    /// The source of an export's function. A plain script is all `up`.
    pub fn body(&self, id: &ScriptId, export: Export) -> Option<&str> {
        let whole = &*self.bundle.files[0].text;
        if !id.kind().is_versioned() {
            return (export == Export::Up).then_some(whole);
        }
        match self.value(export.name()) {
            Some(value) => self.text(value.spot.0, value.expr.span()),
            None => (export != Export::Test && self.modules[0].has_computed_exports()).then_some(whole),
        }
    }

    fn text(&self, file: usize, span: Span) -> Option<&str> {
        self.bundle.files[file].text.get(parse::offset(span)..span.hi.0.saturating_sub(1) as usize)
    }

    /// An export's source after that of all it reaches, for `patch diff`.
    pub fn listing(&self, id: &ScriptId, export: Export) -> String {
        let value = self.value(export.name()).filter(|_| id.kind().is_versioned());
        let via = value.map(|value| value.via).unwrap_or_default();
        let reached = if id.kind().is_versioned() {
            self.reached_by(export)
        } else {
            self.reach(&self.spots(0, |_| true))
        };
        let shown = reached.into_iter().filter(|spot| {
            !via.contains(spot) && self.form(*spot).is_some() && (id.kind().is_versioned() || spot.0 > 0)
        });
        let parts =
            shown.filter_map(|spot| self.text(spot.0, self.item(spot).span)).chain(self.body(id, export));
        parts.flat_map(|part| [part.trim_end(), "\n"]).collect()
    }

    pub(super) fn script(&self, id: &ScriptId, bundle: Arc<Bundle>) -> Script {
        let is_true = |name| matches!(self.value(name), Some(Value { expr: Expr::Lit(Lit::Bool(flag)), .. }) if flag.value);
        Script {
            id: id.clone(),
            hash: bundle.hash(),
            description: self.value("description").and_then(|value| string_value(&value.expr)),
            idempotent: is_true("idempotent"),
            irreversible: is_true("irreversible"),
            draft: draft::is_unedited(&bundle.files[0].text),
            has_down: self.value("down").is_some()
                || (id.kind() == Kind::Driver && self.modules[0].has_computed_exports()),
            bundle,
        }
    }
}
