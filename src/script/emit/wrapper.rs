//! Writes the wrapper functions that the worker runs. They hold code alone: `__env` and the URI
//! travel as data.

use std::{collections::HashMap, fmt::Write};

use swc_common::Spanned;
use swc_ecma_ast::*;

use super::{
    async_tracking::Announcer,
    function_text::Originals,
    global_scope::{self, runs_globally},
    implicit_awaits::{Awaits, Inserter, RESULT, awaits},
    nodes::quote,
    program::{AuthoredFile, File, Unit},
    traps::{LINK, Mender},
    wiring::Wiring,
};
use crate::{
    script::{
        Code, Export, Program, Role,
        analysis::{Slot, Spot, calls},
        syntax::Language,
    },
    text::sha256,
};

const PARAMETERS: [&str; 5] = ["module", "exports", "require", "__filename", "__dirname"];

/// With `wanted`, the script is cut down to what those exports need.
pub fn shell_program(code: &Code<'_>, wanted: Option<&[Export]>) -> Program {
    let kept = match wanted {
        Some(wanted) => {
            let mut roots: Vec<Spot> = wanted.iter().flat_map(|export| code.roots(export.name())).collect();
            roots.extend(code.spots(0, |role| !is_only_a_function(code, role)));
            code.reach(&roots)
        }
        None => code.reach(&code.spots(0, |_| true)),
    };
    let isolated = kept.iter().all(|spot| is_isolated(code, *spot));
    let files = code.bundle.files.iter().enumerate().map(|(position, file)| {
        let mut spots = code.spots(position, |_| true);
        spots.retain(|spot| position > 0 || kept.contains(spot));
        let unit = match wanted.is_none() && position == 0 && runs_globally(code) {
            true => {
                let code =
                    format!("(__module) => __module.runGlobally({})", quote(&global_scope::source(code)));
                Unit { id: sha256(&code), code, rewrite: false }
            }
            false => unit(code, position, &spots, wanted.filter(|_| position == 0)),
        };
        let specifiers = code.modules[position].specifiers().map(|(specifier, _)| specifier);
        let for_node =
            specifiers.filter(|specifier| file.linked(specifier).is_none()).map(String::from).collect();
        let path = code.root.join(&file.path);
        File {
            path: std::path::absolute(&path).unwrap_or(path),
            imports: file.imports.iter().map(|link| (link.specifier.clone(), link.file)).collect(),
            id: unit.id.clone(),
            unit,
            written: AuthoredFile { text: file.text.clone(), for_node },
        }
    });
    Program::Shell { files: files.collect(), is_plain: wanted.is_none(), isolated }
}

/// Whether the item only defines a function. Only such an item is safe to leave out, since computing any
/// other value may have side effects.
fn is_only_a_function(code: &Code<'_>, role: &Role) -> bool {
    let is_function = |value: &Expr| matches!(value.unwrap_parens(), Expr::Fn(_) | Expr::Arrow(_));
    match role {
        Role::Export { value, .. } => {
            let declared =
                value.as_ident().and_then(|name| code.spots(0, |role| role.declares(&name.sym)).pop());
            is_function(value)
                || declared
                    .and_then(|spot| code.item(spot).role.declared_value())
                    .is_some_and(|value| is_function(&value))
        }
        declared => declared.declared_value().is_some_and(|value| is_function(&value)),
    }
}

fn is_isolated(code: &Code<'_>, spot: Spot) -> bool {
    match &code.item(spot).role {
        acting if acting.acts() => false,
        Role::Import { from, .. } => code.bundle.files[spot.0].linked(from).is_some(),
        other => other.node().is_none_or(|node| {
            !calls::may_write(&node) && !calls::shares_state(&node, code.modules[spot.0].scopes)
        }),
    }
}

fn unit(code: &Code<'_>, file: usize, spots: &[Spot], called: Option<&[Export]>) -> Unit {
    let module = &code.modules[file];
    let roles = || spots.iter().map(|spot| &code.item(*spot).role);
    let awaits = awaits(code, file, spots, called);
    let inserter = match &awaits {
        Awaits::Inserted(entries) => {
            Some(Inserter { scopes: module.scopes, entries, text: &code.bundle.files[file].text })
        }
        _ => None,
    };
    let (rewrite, source) = (matches!(awaits, Awaits::Rewriter), &code.bundle.files[file]);
    let entries = called.into_iter().flatten().filter_map(|export| code.value(export.name()));
    let originals = Originals {
        text: (Language::of(&source.path) == Language::JavaScript).then_some(&source.text),
        exempt: entries.filter(|value| value.spot.0 == file).map(|value| value.expr.span()).collect(),
        found: HashMap::new(),
    };
    let wiring = Wiring {
        top: module.scopes.top,
        imports: HashMap::new(),
        inserter,
        announcer: Announcer::for_code(roles()),
        mender: rewrite.then(Mender::default),
        originals: Some(originals),
        is_sloppy: true,
    };
    let code = function(code, file, spots, wiring);
    Unit { id: sha256(&code), code, rewrite }
}

fn function(code: &Code<'_>, file: usize, spots: &[Spot], mut wiring: Wiring<'_>) -> String {
    let module = &code.modules[file];
    let roles = || spots.iter().map(|spot| &code.item(*spot).role);
    // ES modules hoist their imports and bind their exports late.
    let (mut head, mut body, mut tail) = (String::new(), String::new(), String::new());
    if wiring.inserter.is_some() {
        let _ = writeln!(head, "let {RESULT};");
    }
    // Each statement costs the rewriter time, and only an imported file needs this statement.
    if module.has_own_default && code.bundle.files.len() > 1 {
        head.push_str("__module.hasOwnDefault = true;\n");
    }
    let mut loads = String::new();
    for (number, role) in roles().enumerate() {
        if let Role::Import { local, from, member, by_require: false } = role {
            let _ = writeln!(loads, "const __import{number} = await __module.import({});", quote(from));
            wiring.imports.extend(local.clone().map(|local| (local, (number, member.clone()))));
        }
    }
    for role in roles() {
        let _ = match role {
            Role::Declaration { statement, .. } | Role::Statement(statement) => {
                let mut statement = statement.clone();
                if let (true, Stmt::Decl(Decl::Var(declared))) = (replaces_db(role), &mut statement) {
                    declared.kind = VarDeclKind::Var;
                }
                writeln!(body, "{}", wiring.print(statement))
            }
            Role::Import { local: Some(local), from, member, by_require: true } => {
                let member = member.as_deref().map(|member| format!("[{}]", quote(member)));
                writeln!(
                    body,
                    "var {local} = (await require({})){};",
                    quote(from),
                    member.unwrap_or_default()
                )
            }
            Role::Export { slot, value } => {
                let printed = wiring.print((**value).clone());
                match slot {
                    Slot::Named(name) if module.is_esm && value.is_ident() && file > 0 => {
                        writeln!(head, "__module.bind({}, () => {printed});", quote(name))
                    }
                    Slot::Named(name) => {
                        let place = if module.is_esm && value.is_ident() { &mut tail } else { &mut body };
                        writeln!(place, "__module.exports[{}] = ({printed});", quote(name))
                    }
                    Slot::InDefault(name) => {
                        writeln!(body, "{DEFAULT_OBJECT}[{}] = ({printed});", quote(name))
                    }
                    Slot::Whole if roles().any(|role| role.declares("exports")) => {
                        writeln!(body, "__module.exports = ({printed});")
                    }
                    Slot::Whole => writeln!(body, "exports = __module.exports = ({printed});"),
                }
            }
            Role::ExportAll { from } => {
                writeln!(loads, "__module.exportAll(await __module.import({}));", quote(from))
            }
            Role::Alias { local, of_default } => {
                writeln!(
                    body,
                    "const {local} = {};",
                    if *of_default { DEFAULT_OBJECT } else { "__module.exports" }
                )
            }
            Role::Import { .. } | Role::Directive => Ok(()),
        };
    }
    if wiring.mender.is_some_and(|mender| mender.uses_link) {
        let _ = writeln!(head, "let {LINK};");
    }
    if roles().any(replaces_db) {
        head.push_str("var db = globalThis.db;\n");
    }
    let parameters = PARAMETERS.map(|name| match roles().any(|role| role.declares(name)) {
        true => format!("__unused_{name}"),
        false => name.into(),
    });
    format!("async function (__module, {}) {{\n{head}{loads}{body}{tail}}}", parameters.join(", "))
}

/// `const db = db.getSiblingDB(…)` must start from the shell's `db`, as it does at the top of a mongosh script.
fn replaces_db(role: &Role) -> bool {
    role.declares("db") && (role.is_var() || role.declared_value().is_some_and(|value| !value.is_fn_expr()))
}

const DEFAULT_OBJECT: &str = "(__module.exports.default = __module.exports.default || {})";
