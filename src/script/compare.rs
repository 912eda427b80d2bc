//! Whether two scripts are the same code.

use super::{
    Analyzer, Code, Export, Role, Script, canonical,
    code::Spot,
    module::{Grain, Slot, passed_on},
};
use crate::{error::Result, text::sha256};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Difference {
    None,
    /// In `test` or `down` alone.
    Beside,
    /// In `up`, or anywhere in a plain script.
    Up,
}

impl Analyzer {
    pub fn fingerprints(&self, script: &Script) -> Result<Fingerprints> {
        self.fingerprints_at(script, Grain::Members)
    }

    fn fingerprints_at(&self, script: &Script, helpers: Grain) -> Result<Fingerprints> {
        self.with_grain(&script.bundle, helpers, |code| match script.id.kind().is_versioned() {
            true => Fingerprints(Export::ALL.map(|export| code.fingerprint(export))),
            false => Fingerprints([String::new(), code.whole_fingerprint(), String::new()]),
        })
    }

    pub fn difference(&self, stored: &Script, local: &Script) -> Result<Difference> {
        self.differing(stored, local).map(|exports| Difference::of(&exports))
    }

    /// An export is the same if the members that it takes from helpers are, or else the whole objects,
    /// as when a constant has moved into `_lib/`.
    pub fn differing(&self, stored: &Script, local: &Script) -> Result<Vec<Export>> {
        if stored.hash == local.hash {
            return Ok(vec![]);
        }
        let at = |grain| -> Result<Vec<Export>> {
            Ok(self.fingerprints_at(stored, grain)?.differing(&self.fingerprints_at(local, grain)?))
        };
        let mut exports = at(Grain::Members)?;
        let has_helpers = [stored, local].iter().any(|script| script.bundle.files.len() > 1);
        if has_helpers && !exports.is_empty() {
            let as_wholes = at(Grain::Whole)?;
            exports.retain(|export| as_wholes.contains(export));
        }
        Ok(exports)
    }
}

impl Difference {
    pub(super) fn of(differing: &[Export]) -> Self {
        match differing {
            [] => Self::None,
            some if some.contains(&Export::Up) => Self::Up,
            _ => Self::Beside,
        }
    }
}

/// One for each of `test`, `up` and `down`.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Fingerprints(pub(super) [String; 3]);

impl Fingerprints {
    pub fn differing(&self, other: &Self) -> Vec<Export> {
        Export::ALL
            .into_iter()
            .filter(|export| self.0[*export as usize] != other.0[*export as usize])
            .collect()
    }
}

impl Code<'_> {
    fn fingerprint(&self, export: Export) -> String {
        let value = self.value(export.name());
        let via = value.as_ref().map(|value| value.via.clone()).unwrap_or_default();
        let reached = self.reached_by(export);
        let others = reached.iter().filter(|spot| !via.contains(spot));
        let forms = value
            .map(|value| canonical::value_form(value.expr.into_owned()))
            .into_iter()
            .chain(others.filter_map(|spot| self.form(*spot, &reached)));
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
        sha256(reached.iter().filter_map(|spot| self.form(*spot, &reached)).collect::<Vec<_>>().join("\n"))
    }

    /// What an item adds to a fingerprint. Plumbing that only passes a name along adds nothing, so a
    /// helper can move into `_lib/` without changing its patches.
    pub(super) fn form(&self, spot: Spot, reached: &[Spot]) -> Option<String> {
        let role = &self.item(spot).role;
        Some(match role {
            Role::Declaration { names, statement, .. } => match role.declared_value() {
                Some(value) => format!("{names:?} = {}", canonical::value_form(value.into_owned())),
                None => canonical::form(statement.clone()),
            },
            Role::Statement(statement) => canonical::form(statement.clone()),
            Role::Export { slot, value } => {
                let top = self.modules[spot.0].scopes.top;
                let local = value.unwrap_parens().as_ident().filter(|local| local.ctxt == top);
                let name = match slot {
                    Slot::Named(name) | Slot::InDefault(name) if name != "default" => name,
                    _ if local.is_some() => return None,
                    _ => self.imported_as(spot.0, reached),
                };
                if local.is_some_and(|local| local.sym == name || local.sym == passed_on(name)) {
                    return None;
                }
                format!("{:?} = {}", [name], canonical::value_form(value.unwrap_parens().clone()))
            }
            Role::Import { local, from, member, .. } if self.bundle.files[spot.0].linked(from).is_none() => {
                format!("{local:?} = {member:?} of {}", from.trim_start_matches("node:"))
            }
            // Two names for one thing reach it once, so only the renaming tells which thing is meant.
            Role::Import { local: Some(local), member: Some(member), .. }
                if member != "default" && local != member && *local != passed_on(member) =>
            {
                format!("{local} = {member}")
            }
            _ => return None,
        })
    }

    /// The name under which the `reached` code first uses a file's nameless export.
    fn imported_as(&self, target: usize, reached: &[Spot]) -> &str {
        let mut items = reached.iter().map(|spot| (&self.item(*spot).role, &self.bundle.files[spot.0]));
        let local = items.find_map(|(role, file)| match role {
            Role::Import { local, from, member, .. }
                if file.linked(from) == Some(target)
                    && member.as_ref().is_none_or(|name| name == "default") =>
            {
                local.as_deref()
            }
            _ => None,
        });
        local.unwrap_or("default")
    }
}
