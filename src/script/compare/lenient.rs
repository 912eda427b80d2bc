//! A form of an export that ignores the names of variables, a linter's safe fixes, and the members of an
//! object that the export does not use.

use std::collections::{HashMap, HashSet};

use swc_ecma_ast::{Expr, FnExpr, Id, Ident, Prop};
use swc_ecma_visit::VisitMutWith;

use super::{
    canonical,
    lint_fixes::{Renamer, Unfixer},
};
use crate::script::{
    Code, Export, Role,
    analysis::{Slot, Spot, Use, references},
    syntax::key_name,
};

/// An item, or one member of the object that it declares.
type Piece = (Spot, Option<String>);

pub fn form(code: &Code<'_>, export: Option<Export>, beside: &[Spot]) -> String {
    let mut walk = Walk { code, numbers: HashMap::new(), files: vec![0], forms: vec![] };
    let value = export.and_then(|export| code.value(export.name()));
    let mut pending: Vec<Piece> = beside.iter().rev().map(|spot| (*spot, None)).collect();
    let mut seen = HashSet::new();
    match value {
        Some(value) => {
            let form = walk.value(value.spot.0, value.expr.into_owned());
            walk.forms.push(form);
            walk.files.extend(value.via.iter().map(|spot| spot.0));
            pending.extend(walk.used(value.spot.0, &code.item(value.spot).uses).into_iter().rev());
            // The export's declaration is already covered, although it mentions its own name.
            seen.insert((value.spot, None));
        }
        None => pending
            .extend(export.iter().flat_map(|export| code.roots(export.name())).map(|spot| (spot, None))),
    }
    let mut entered = HashSet::new();
    loop {
        while let Some(piece) = pending.pop() {
            if seen.insert(piece.clone()) {
                pending.extend(walk.visit(&piece).into_iter().rev());
            }
        }
        let Some(file) = walk.files.iter().copied().find(|file| entered.insert(*file)) else {
            return walk.forms.join("\n");
        };
        pending.extend(code.spots(file, Role::acts).into_iter().rev().map(|spot| (spot, None)));
    }
}

struct Walk<'a> {
    code: &'a Code<'a>,
    /// The number that replaces each variable's name, by file and variable, in the order of first mention.
    numbers: HashMap<(usize, Id), usize>,
    /// The files whose top-level statements belong to the form.
    files: Vec<usize>,
    forms: Vec<String>,
}

impl Walk<'_> {
    /// Follows named imports to the file and name of a declaration, and adds the files on the way to `files`.
    fn origin(&mut self, mut file: usize, name: &str) -> (usize, String) {
        let mut name = name.to_owned();
        for _ in 0..self.code.modules.len() {
            let passed =
                self.code.definition(file, &name).and_then(|spot| match &self.code.item(spot).role {
                    Role::Export { value, .. } => value
                        .as_ident()
                        .filter(|local| local.ctxt == self.code.modules[spot.0].scopes.top)
                        .map(|local| (spot.0, local.sym.to_string())),
                    _ => None,
                });
            let Some(next) = passed else { break };
            (file, name) = next;
            self.files.push(file);
        }
        (file, name)
    }

    fn number(&mut self, file: usize, name: &Ident) -> usize {
        let mut key = (file, name.to_id());
        if name.ctxt == self.code.modules[file].scopes.top {
            let (file, name) = self.origin(file, &name.sym);
            key = (file, (name.into(), self.code.modules[file].scopes.top));
        }
        let next = self.numbers.len();
        *self.numbers.entry(key).or_insert(next)
    }

    fn label(&mut self, file: usize, name: &str) -> usize {
        self.number(file, &Ident::new(name.into(), Default::default(), self.code.modules[file].scopes.top))
    }

    fn tidy<N>(&mut self, file: usize, mut node: N) -> N
    where
        N: VisitMutWith<Unfixer> + for<'r> VisitMutWith<Renamer<'r>>,
    {
        let scopes = self.code.modules[file].scopes;
        node.visit_mut_with(&mut Unfixer(scopes));
        node.visit_mut_with(&mut Renamer { scopes, number: &mut |name| self.number(file, name) });
        node
    }

    fn value(&mut self, file: usize, value: Expr) -> String {
        canonical::form(self.tidy(file, value))
    }

    /// One member of the object literal that the item declares, with its uses. Returns `None` if the member
    /// may reach the other members through `this`.
    fn member(&self, spot: Spot, name: &str) -> Option<(Expr, Vec<Use>)> {
        let (object, mut found) = (self.code.item(spot).role.declared_value()?, None);
        for property in &object.as_object()?.props {
            let (key, value) = match &**property.as_prop()? {
                Prop::Shorthand(local) => (local.sym.to_string(), local.clone().into()),
                Prop::KeyValue(pair) => (key_name(&pair.key)?, (*pair.value).clone()),
                Prop::Method(method) => {
                    (key_name(&method.key)?, FnExpr { ident: None, function: method.function.clone() }.into())
                }
                _ => return None,
            };
            found = (key == name).then_some(value).or(found);
        }
        let value: Expr = found?;
        let uses = references::collect(
            &Role::Export { slot: Slot::Whole, value: value.clone().into() },
            self.code.modules[spot.0].scopes,
        );
        // A function that the member only refers to by name may use `this` as well.
        let uses_this = |uses: &[Use]| uses.iter().any(|used| matches!(used, Use::This { .. }));
        let named = value.as_ident().and_then(|local| self.code.definition(spot.0, &local.sym));
        (!uses_this(&uses) && !named.is_some_and(|named| uses_this(&self.code.item(named).uses)))
            .then_some((value, uses))
    }

    fn used(&mut self, file: usize, uses: &[Use]) -> Vec<Piece> {
        let mut pieces = vec![];
        for usage in uses {
            let (file, usage) = match usage {
                Use::Local { name, path } => {
                    let (file, name) = self.origin(file, name);
                    let declared = self.code.definition(file, &name).zip(path.first());
                    if let Some((spot, member)) =
                        declared.filter(|(spot, member)| self.member(*spot, member).is_some())
                    {
                        pieces.push((spot, Some(member.clone())));
                        continue;
                    }
                    (file, Use::Local { name, path: path.clone() })
                }
                other => (file, other.clone()),
            };
            pieces.extend(
                self.code.resolve(file, &[usage], &mut self.files).into_iter().map(|spot| (spot, None)),
            );
        }
        pieces
    }

    /// Adds the piece's form, and returns what it uses.
    fn visit(&mut self, (spot @ (file, _), member): &Piece) -> Vec<Piece> {
        let (file, item) = (*file, self.code.item(*spot));
        let member = member.as_ref().and_then(|name| Some((name, self.member(*spot, name)?)));
        self.files.push(file);
        let form = match (&item.role, &member) {
            (Role::Declaration { names, .. }, Some((name, (value, _)))) => {
                format!("{}.{name} = {}", self.label(file, &names[0]), self.value(file, value.clone()))
            }
            (Role::Declaration { names, .. }, _) if let Some(value) = item.role.declared_value() => {
                format!("{} = {}", self.label(file, &names[0]), self.value(file, value.into_owned()))
            }
            (Role::Declaration { statement, .. } | Role::Statement(statement), _) => {
                canonical::form(self.tidy(file, vec![statement.clone()]))
            }
            (Role::Export { slot, value }, _) => {
                format!("{slot:?} = {}", self.value(file, (**value).clone()))
            }
            (Role::Import { local, from, member, .. }, _) => {
                let target = self.code.bundle.files[file].linked(from);
                self.files.extend(target);
                let from = target.map_or(from.trim_start_matches("node:").into(), |target| {
                    self.label(target, "").to_string()
                });
                format!("{:?} = {member:?} of {from}", local.as_ref().map(|local| self.label(file, local)))
            }
            (Role::Alias { local, of_default }, _) => {
                format!("{} = exports {of_default}", self.label(file, local))
            }
            (Role::Directive | Role::ExportAll { .. }, _) => return vec![],
        };
        // If two files are imported whole, it matters which of them an export belongs to.
        let owner = matches!(item.role, Role::Export { .. }).then(|| self.label(file, ""));
        self.forms.push(format!("{owner:?} {form}"));
        self.used(file, member.as_ref().map_or(&item.uses, |(_, (_, uses))| uses))
    }
}
