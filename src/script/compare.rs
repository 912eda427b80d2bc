//! Whether two scripts are the same code, and what to show where they are not.

use super::{Analyzer, Code, Export, Role, Script, canonical, code::Spot, module::Slot};
use crate::{error::Result, project::ScriptId, text::sha256};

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
    fn fingerprint(&self, export: Export) -> String {
        let value = self.value(export.name());
        let via = value.as_ref().map(|value| value.via.clone()).unwrap_or_default();
        let others = self.reached_by(export).into_iter().filter(|spot| !via.contains(spot));
        let forms = value
            .map(|value| canonical::value_form(value.expr.into_owned()))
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
            Role::Declaration { names, statement, .. } => match role.declared_value() {
                Some(value) => format!("{names:?} = {}", canonical::value_form(value.into_owned())),
                None => canonical::form(statement.clone()),
            },
            Role::Statement(statement) => canonical::form(statement.clone()),
            Role::Export { slot, value } => {
                let name = match slot {
                    Slot::Named(name) | Slot::InDefault(name) => name,
                    Slot::Whole => "default",
                };
                if value
                    .unwrap_parens()
                    .as_ident()
                    .is_some_and(|local| local.ctxt == self.modules[spot.0].scopes.top)
                {
                    return None;
                }
                format!("{:?} = {}", [name], canonical::value_form(value.unwrap_parens().clone()))
            }
            Role::Import { local, from, member, .. } if self.bundle.files[spot.0].linked(from).is_none() => {
                format!("{local:?} = {member:?} of {}", from.trim_start_matches("node:"))
            }
            _ => return None,
        })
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
}
