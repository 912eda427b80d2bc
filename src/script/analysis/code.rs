//! A parsed bundle: where each export is defined, and which top-level items the export depends on.

use std::{borrow::Cow, collections::HashSet, path::Path, sync::Arc};

use swc_common::{Span, Spanned};
use swc_ecma_ast::Expr;

use super::{Item, Module, Slot, Use, calls};
use crate::{
    model::ScriptId,
    script::{
        Bundle, Export, Role,
        syntax::{self, is_global, string_value},
    },
    text::Place,
};

/// The address of an item: the index of its file in the bundle, and its index in that file.
pub type Spot = (usize, usize);

/// A bundle together with the parsed `Module` of each of its files, in the same order.
pub struct Code<'a> {
    pub bundle: &'a Bundle,
    pub modules: Vec<Arc<Module>>,
    /// The migrations folder.
    pub root: &'a Path,
}

/// An export's value, after following plain names and imports to it.
pub struct ExportValue<'a> {
    pub spot: Spot,
    pub expr: Cow<'a, Expr>,
    /// The items that lead from the export to its value. They only pass the value along.
    pub via: Vec<Spot>,
}

impl Code<'_> {
    pub fn item(&self, (file, item): Spot) -> &Item {
        &self.modules[file].items[item]
    }

    pub fn place(&self, file: usize, span: Span) -> Place {
        let source = &self.bundle.files[file];
        Place::new(self.root.join(&source.path).display(), &source.text, syntax::offset(span))
    }

    pub fn spots(&self, file: usize, wanted: impl Fn(&Role) -> bool) -> Vec<Spot> {
        let items = self.modules[file].items.iter().enumerate();
        items.filter(|(_, item)| wanted(&item.role)).map(|(position, _)| (file, position)).collect()
    }

    /// The items that make up `path` of a file's exports; for an empty path, all of them.
    pub fn exported(&self, file: usize, path: &[String]) -> Vec<Spot> {
        let (mut found, mut pending, mut seen) = (vec![], vec![file], vec![]);
        while let Some(file) = pending.pop() {
            if seen.contains(&file) {
                continue;
            }
            seen.push(file);
            let path = match path {
                // To `import`, `default` means the whole of the exports. To `require`, it is an ordinary
                // member.
                [first, rest @ ..] if first == "default" && !self.modules[file].has_own_default => {
                    found.extend(self.spots(
                        file,
                        |role| matches!(role, Role::Export { slot: Slot::Named(name), .. } if name == first),
                    ));
                    rest
                }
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
    pub fn roots(&self, name: &str) -> Vec<Spot> {
        let named = self.exported(0, &[name.into()]);
        if named.is_empty() { self.exported(0, &["default".into(), name.into()]) } else { named }
    }

    /// A quick way to rule `name` out. Loading asks each script for some forty exports, and most have three.
    fn may_export(&self, name: &str) -> bool {
        self.modules[0].items.iter().any(|item| match &item.role {
            Role::Export { slot: Slot::Named(named) | Slot::InDefault(named), .. } => named == name,
            role => matches!(role, Role::ExportAll { .. }),
        })
    }

    pub fn value(&self, name: &str) -> Option<ExportValue<'_>> {
        if !self.may_export(name) {
            return None;
        }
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
                Role::Export { value, .. } => Cow::Borrowed(value.unwrap_parens()),
                declared => declared.declared_value()?,
            };
            let named = expr.as_ident().filter(|name| name.ctxt == self.modules[spot.0].scopes.top);
            match named.and_then(|name| self.definition(spot.0, &name.sym)).filter(|next| !via.contains(next))
            {
                Some(next) => spot = next,
                None => return Some(ExportValue { spot, expr, via }),
            }
        }
    }

    /// The one item that gives a top-level name its value.
    pub fn definition(&self, file: usize, name: &str) -> Option<Spot> {
        let [position] = *self.modules[file].declaring(name) else { return None };
        let spot = (file, position);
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

    /// The source of an export's function. The whole text of a plain script counts as its `up`.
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

    pub fn text(&self, file: usize, span: Span) -> Option<&str> {
        self.bundle.files[file].text.get(syntax::range(span))
    }

    /// `roots` and every item that they use, in the order of first use, so that moving a helper changes
    /// nothing. Each file that is reached adds its top-level statements.
    pub fn reach(&self, roots: &[Spot]) -> Vec<Spot> {
        let reached = self.reach_by_name(roots);
        let evaluated: Vec<Spot> = reached.iter().flat_map(|spot| self.evaluated_by(*spot)).collect();
        if evaluated.is_empty() { reached } else { self.reach_by_name(&[roots, &evaluated].concat()) }
    }

    /// The argument of each `eval` call in the item, or `None` where the argument is no string literal.
    pub fn evaluated(&self, spot @ (file, _): Spot) -> Vec<Option<String>> {
        let mut texts = vec![];
        if let Some(node) = self.item(spot).role.node() {
            calls::each_call(&node, true, &mut |call| {
                if call
                    .callee
                    .as_expr()
                    .is_some_and(|callee| is_global(callee, "eval", self.modules[file].scopes))
                {
                    texts.extend(call.args.first().map(|text| string_value(&text.expr)));
                }
            });
        }
        texts
    }

    /// The declarations that the item's `eval` calls may mention.
    pub fn evaluated_by(&self, spot @ (file, _): Spot) -> Vec<Spot> {
        let texts = self.evaluated(spot);
        if texts.is_empty() {
            return vec![];
        }
        let is_mentioned = |role: &Role, text: &Option<String>| match text {
            Some(text) => text
                .split(|c: char| !c.is_alphanumeric() && !"_$".contains(c))
                .any(|word| role.declares(word)),
            // Computed text may mention any declaration. The script's exports are left out, so that an edit
            // to `down` or to the description does not count as an edit to `up`.
            None => {
                matches!(role, Role::Declaration { names, .. } if file > 0 || names.iter().all(|name| self.roots(name).is_empty()))
            }
        };
        self.spots(file, |role| texts.iter().any(|text| is_mentioned(role, text)))
    }

    /// Like `reach`, but without the items that only `eval` reaches.
    pub fn reach_by_name(&self, roots: &[Spot]) -> Vec<Spot> {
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
            let always = self.spots(file, Role::acts);
            pending.extend(always.into_iter().rev());
        }
    }

    /// The items that make up `path` of a file's exports. A member that is not an export, such as
    /// `hasOwnProperty`, may look at all exports.
    fn taken(&self, file: usize, path: &[String]) -> Vec<Spot> {
        Some(self.exported(file, path))
            .filter(|named| !named.is_empty())
            .unwrap_or_else(|| self.exported(file, &[]))
    }

    pub fn used_by(&self, spot: Spot, files: &mut Vec<usize>) -> Vec<Spot> {
        let item = self.item(spot);
        if let Role::Import { local: None, from, .. } = &item.role {
            files.extend(self.bundle.files[spot.0].linked(from));
        }
        self.resolve(spot.0, &item.uses, files)
    }

    /// The items that `uses` in `file` refer to. Each imported file on the way is added to `files`.
    pub fn resolve(&self, file: usize, uses: &[Use], files: &mut Vec<usize>) -> Vec<Spot> {
        let mut imported = |from: &str, path: &[String]| {
            let target = self.bundle.files[file].linked(from);
            files.extend(target);
            target.map(|target| self.taken(target, path)).unwrap_or_default()
        };
        let within = |first: Option<&str>, path: &[String]| -> Vec<String> {
            first.map(String::from).into_iter().chain(path.iter().cloned()).collect()
        };
        let mut used = vec![];
        for usage in uses {
            match usage {
                Use::Module { from, path } => used.extend(imported(from, path)),
                Use::Exports { path } => used.extend(self.taken(file, path)),
                // Called as a member of the exports, a function's `this` is the exports.
                Use::This { path } => {
                    used.extend(self.exported(file, path));
                    used.extend(self.exported(file, &within(Some("default"), path)));
                }
                Use::Local { name, path } => {
                    for declared in
                        self.modules[file].declaring(name).iter().map(|position| (file, *position))
                    {
                        used.push(declared);
                        match &self.item(declared).role {
                            Role::Import { from, member, .. } => {
                                used.extend(imported(from, &within(member.as_deref(), path)))
                            }
                            Role::Alias { of_default, .. } => {
                                used.extend(self.taken(file, &within(of_default.then_some("default"), path)));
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
}
