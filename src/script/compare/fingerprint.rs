//! Whether two scripts are the same code.

use super::{canonical, lenient};
use crate::{
    error::Result,
    script::{
        Analyzer, Code, Export, Role, Script,
        analysis::{Grain, Slot, Spot, footprint::acting_declarations, passed_on},
    },
    text::sha256,
};

/// Where two versions of a script differ.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Difference {
    None,
    /// Only `test` or `down` differs.
    TestOrDown,
    /// `up` differs, or any part of a plain script.
    Up,
}

/// Hashes of the exports, which are equal for scripts that differ only in formatting and comments.
pub fn fingerprints(analyzer: &Analyzer, script: &Script) -> Result<Fingerprints> {
    read(analyzer, script, Grain::Members, ComparisonRules::Current, literal_form)
}

/// The rules that decide which of a file's items count as part of an export.
#[derive(Clone, Copy, PartialEq)]
pub enum ComparisonRules {
    Current,
    /// The rules of miri's first release, which ignored `eval` and the side effects that only the footprint
    /// interpreter finds in a declaration.
    First,
}

/// Produces the text that is hashed for an export, or for a plain script if the export is `None`. The spots
/// are further items to include.
type Form = fn(&Code<'_>, Option<Export>, &[Spot]) -> String;

fn read(
    analyzer: &Analyzer,
    script: &Script,
    helpers: Grain,
    rules: ComparisonRules,
    form: Form,
) -> Result<Fingerprints> {
    analyzer.with_grain(&script.bundle, helpers, |code| {
        let acting = if rules == ComparisonRules::Current { acting_declarations(code) } else { vec![] };
        let of = |export: Option<Export>| {
            let own = export.map_or_else(|| plain_script(code), |export| code.roots(export.name()));
            let reached = code.reach_by_name(&own);
            let is_entered = |spot: &&Spot| spot.0 == 0 || reached.iter().any(|other| other.0 == spot.0);
            let evaluated = reached
                .iter()
                .filter(|_| rules == ComparisonRules::Current)
                .flat_map(|spot| code.evaluated_by(*spot));
            let beside = acting
                .iter()
                .filter(is_entered)
                .copied()
                .chain(evaluated)
                .filter(|spot| !reached.contains(spot));
            let roots: Vec<Spot> = export.map_or(own, |_| vec![]).into_iter().chain(beside).collect();
            // Text passed to `eval` may mention any name, so a renaming must count as a change.
            let evaluates = reached.iter().any(|spot| !code.evaluated(*spot).is_empty());
            sha256(if evaluates { literal_form } else { form }(code, export, &roots))
        };
        Fingerprints(match script.id.kind().is_versioned() {
            true => Export::ALL.map(Some).map(of),
            false => [String::new(), of(None), String::new()],
        })
    })
}

pub fn difference(analyzer: &Analyzer, stored: &Script, local: &Script) -> Result<Difference> {
    differing(analyzer, stored, local, ComparisonRules::Current).map(|exports| Difference::of(&exports))
}

/// The exports that differ. An export is unchanged if any of these comparisons finds it equal: literally, or
/// ignoring renamings and a linter's fixes; and with a helper's exported object split into members, or kept
/// whole, which matches a constant that has moved into a helper.
pub fn differing(
    analyzer: &Analyzer,
    stored: &Script,
    local: &Script,
    rules: ComparisonRules,
) -> Result<Vec<Export>> {
    let mut exports = if stored.hash == local.hash { vec![] } else { Export::ALL.to_vec() };
    let has_helpers = [stored, local].iter().any(|script| script.bundle.files.len() > 1);
    for form in [literal_form as Form, lenient::form] {
        for grain in [Grain::Members, Grain::Whole].into_iter().take(1 + usize::from(has_helpers)) {
            if !exports.is_empty() {
                let differing = read(analyzer, stored, grain, rules, form)?
                    .differing(&read(analyzer, local, grain, rules, form)?);
                exports.retain(|export| differing.contains(export));
            }
        }
    }
    Ok(exports)
}

impl Difference {
    pub(super) fn of(differing: &[Export]) -> Self {
        match differing {
            [] => Self::None,
            some if some.contains(&Export::Up) => Self::Up,
            _ => Self::TestOrDown,
        }
    }
}

/// One hash for each of `test`, `up` and `down`.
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

fn literal_form(code: &Code<'_>, export: Option<Export>, beside: &[Spot]) -> String {
    let value = export.and_then(|export| code.value(export.name()));
    let via = value.as_ref().map(|value| value.via.clone()).unwrap_or_default();
    let own = export.map(|export| code.roots(export.name())).unwrap_or_default();
    let reached = code.reach_by_name(&[&own, beside].concat());
    let others =
        reached.iter().filter(|spot| !via.contains(spot)).filter_map(|spot| form(code, *spot, &reached));
    let forms = value.map(|value| canonical::value_form(value.expr.into_owned())).into_iter().chain(others);
    forms.collect::<Vec<_>>().join("\n")
}

/// All items of a plain script except its metadata exports, such as `description`.
fn plain_script(code: &Code<'_>) -> Vec<Spot> {
    let is_metadata = |role: &Role| {
        ["description", "idempotent", "environments"].iter().any(|name| {
            role.declares(name) && !code.roots(name).is_empty()
                || matches!(role, Role::Export { slot: Slot::Named(named), .. } if named == name)
        })
    };
    code.spots(0, |role| !is_metadata(role))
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
        // Importing one thing under two names reaches it only once, so the form must say which member a local
        // name means.
        Role::Import { local: Some(local), member: Some(member), .. }
            if member != "default" && local != member && *local != passed_on(member) =>
        {
            format!("{local} = {member}")
        }
        _ => return None,
    })
}

/// The name under which the `reached` code first imports the default export of the file `target`.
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
