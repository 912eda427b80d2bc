//! Whether two scripts are the same code.

use super::canonical;
use crate::{
    error::Result,
    script::{
        Analyzer, Code, Export, Role, Script,
        analysis::{Grain, Slot, Spot, passed_on},
    },
    text::sha256,
};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Difference {
    None,
    /// In `test` or `down` alone.
    Beside,
    /// In `up`, or anywhere in a plain script.
    Up,
}

pub fn fingerprints(analyzer: &Analyzer, script: &Script) -> Result<Fingerprints> {
    fingerprints_at(analyzer, script, Grain::Members)
}

fn fingerprints_at(analyzer: &Analyzer, script: &Script, helpers: Grain) -> Result<Fingerprints> {
    analyzer.with_grain(&script.bundle, helpers, |code| match script.id.kind().is_versioned() {
        true => Fingerprints(Export::ALL.map(|export| fingerprint(code, export))),
        false => Fingerprints([String::new(), whole_fingerprint(code), String::new()]),
    })
}

pub fn difference(analyzer: &Analyzer, stored: &Script, local: &Script) -> Result<Difference> {
    differing(analyzer, stored, local).map(|exports| Difference::of(&exports))
}

/// An export is the same if the members that it takes from helpers are, or else the whole objects,
/// as when a constant has moved into `_lib/`.
pub fn differing(analyzer: &Analyzer, stored: &Script, local: &Script) -> Result<Vec<Export>> {
    if stored.hash == local.hash {
        return Ok(vec![]);
    }
    let at = |grain| -> Result<Vec<Export>> {
        Ok(fingerprints_at(analyzer, stored, grain)?.differing(&fingerprints_at(analyzer, local, grain)?))
    };
    let mut exports = at(Grain::Members)?;
    let has_helpers = [stored, local].iter().any(|script| script.bundle.files.len() > 1);
    if has_helpers && !exports.is_empty() {
        let as_wholes = at(Grain::Whole)?;
        exports.retain(|export| as_wholes.contains(export));
    }
    Ok(exports)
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

fn fingerprint(code: &Code<'_>, export: Export) -> String {
    let value = code.value(export.name());
    let via = value.as_ref().map(|value| value.via.clone()).unwrap_or_default();
    let reached = code.reached_by(export);
    let others = reached.iter().filter(|spot| !via.contains(spot));
    let forms = value
        .map(|value| canonical::value_form(value.expr.into_owned()))
        .into_iter()
        .chain(others.filter_map(|spot| form(code, *spot, &reached)));
    sha256(forms.collect::<Vec<_>>().join("\n"))
}

fn whole_fingerprint(code: &Code<'_>) -> String {
    let is_metadata = |role: &Role| {
        ["description", "idempotent"].iter().any(|name| {
            role.declares(name) && !code.roots(name).is_empty()
                || matches!(role, Role::Export { slot: Slot::Named(named), .. } if named == name)
        })
    };
    let reached = code.reach(&code.spots(0, |role| !is_metadata(role)));
    sha256(reached.iter().filter_map(|spot| form(code, *spot, &reached)).collect::<Vec<_>>().join("\n"))
}

/// What an item adds to a fingerprint. Plumbing that only passes a name along adds nothing, so a
/// helper can move into `_lib/` without changing its patches.
pub(super) fn form(code: &Code<'_>, spot: Spot, reached: &[Spot]) -> Option<String> {
    let role = &code.item(spot).role;
    Some(match role {
        Role::Declaration { names, statement, .. } => match role.declared_value() {
            Some(value) => format!("{names:?} = {}", canonical::value_form(value.into_owned())),
            None => canonical::form(statement.clone()),
        },
        Role::Statement(statement) => canonical::form(statement.clone()),
        Role::Export { slot, value } => {
            let top = code.modules[spot.0].scopes.top;
            let local = value.unwrap_parens().as_ident().filter(|local| local.ctxt == top);
            let name = match slot {
                Slot::Named(name) | Slot::InDefault(name) if name != "default" => name,
                _ if local.is_some() => return None,
                _ => imported_as(code, spot.0, reached),
            };
            if local.is_some_and(|local| local.sym == name || local.sym == passed_on(name)) {
                return None;
            }
            format!("{:?} = {}", [name], canonical::value_form(value.unwrap_parens().clone()))
        }
        Role::Import { local, from, member, .. } if code.bundle.files[spot.0].linked(from).is_none() => {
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
fn imported_as<'a>(code: &'a Code<'_>, target: usize, reached: &[Spot]) -> &'a str {
    let mut items = reached.iter().map(|spot| (&code.item(*spot).role, &code.bundle.files[spot.0]));
    let local = items.find_map(|(role, file)| match role {
        Role::Import { local, from, member, .. }
            if file.linked(from) == Some(target) && member.as_ref().is_none_or(|name| name == "default") =>
        {
            local.as_deref()
        }
        _ => None,
    });
    local.unwrap_or("default")
}
