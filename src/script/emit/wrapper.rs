//! Writes the wrapper functions that the worker runs. They hold code alone: `__env` and the URI
//! travel as data.

use std::{collections::HashMap, fmt::Write};

use swc_common::{DUMMY_SP, Span, SyntaxContext};
use swc_ecma_ast::*;
use swc_ecma_codegen::to_code;
use swc_ecma_visit::{VisitMut, VisitMutWith};

use super::{
    async_tracking::Announcer,
    global_scope::needs_global_scope,
    implicit_awaits::{Awaits, Inserter, RESULT, awaits},
    nodes::{identifier, member_of, quote},
    program::{File, Program, Unit},
};
use crate::{
    script::{
        Code, Export,
        analysis::{Role, Slot, Spot, calls},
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
        let unit = unit(code, position, &spots, wanted.filter(|_| position == 0));
        let path = code.root.join(&file.path);
        File {
            path: std::path::absolute(&path).unwrap_or(path),
            imports: file.imports.iter().map(|link| (link.specifier.clone(), link.file)).collect(),
            id: unit.id.clone(),
            unit,
        }
    });
    Program::Shell { files: files.collect(), is_plain: wanted.is_none(), isolated }
}

/// Nothing else can be left out unseen: any other value may do something as it is made.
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
            calls::writes(&node, true).is_empty() && !calls::shares_state(&node, code.modules[spot.0].scopes)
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
    let mut wiring = Wiring {
        top: module.scopes.top,
        imports: HashMap::new(),
        inserter,
        announcer: Announcer::for_code(roles()),
    };
    // ES modules hoist their imports and bind their exports late.
    let (mut head, mut body, mut tail) = (String::new(), String::new(), String::new());
    if roles().any(|role| matches!(role, Role::Directive)) {
        head.push_str("'use strict';\n");
    }
    if wiring.inserter.is_some() {
        let _ = writeln!(head, "let {RESULT};");
    }
    // Each statement costs the rewriter time, and only a file that is imported needs this one.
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
            Role::ExportAll { from } => writeln!(loads, "await __module.exportAll({});", quote(from)),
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
    if file == 0 && called.is_none() && needs_global_scope(code) {
        // Without "use strict", which would keep its variables to itself.
        let code = format!("(__module) => __module.runGlobally({})", quote(&body));
        return Unit { id: sha256(&code), code, rewrite: false };
    }
    if roles().any(replaces_db) {
        head.push_str("var db = globalThis.db;\n");
    }
    let parameters = PARAMETERS.map(|name| match roles().any(|role| role.declares(name)) {
        true => format!("__unused_{name}"),
        false => name.into(),
    });
    let code =
        format!("async function (__module, {}) {{\n{head}{loads}{body}{tail}}}", parameters.join(", "));
    Unit { id: sha256(&code), code, rewrite: matches!(awaits, Awaits::Rewriter) }
}

/// `const db = db.getSiblingDB(…)` must start from the shell's `db`, as it does at the top of a mongosh script.
fn replaces_db(role: &Role) -> bool {
    role.declares("db") && (role.is_var() || role.declared_value().is_some_and(|value| !value.is_fn_expr()))
}

const DEFAULT_OBJECT: &str = "(__module.exports.default = __module.exports.default || {})";

/// Points imported names, `import()` and `import.meta` at the wrapper's `__module`.
struct Wiring<'a> {
    inserter: Option<Inserter<'a>>,
    announcer: Option<Announcer>,
    top: SyntaxContext,
    imports: HashMap<String, (usize, Option<String>)>,
}

impl<'a> Wiring<'a> {
    fn print<N>(&mut self, mut node: N) -> String
    where
        N: VisitMutWith<Self> + VisitMutWith<Announcer> + VisitMutWith<Inserter<'a>> + swc_ecma_codegen::Node,
    {
        self.inserter.iter_mut().for_each(|inserter| node.visit_mut_with(inserter));
        self.announcer.iter_mut().for_each(|announcer| node.visit_mut_with(announcer));
        node.visit_mut_with(self);
        to_code(&node)
    }

    fn imported(&self, name: &Ident) -> Option<Expr> {
        let (number, member) = self.imports.get(name.sym.as_str()).filter(|_| name.ctxt == self.top)?;
        let namespace = format!("__import{number}");
        Some(member.as_deref().map_or_else(|| identifier(&namespace), |member| member_of(&namespace, member)))
    }
}

impl VisitMut for Wiring<'_> {
    fn visit_mut_span(&mut self, span: &mut Span) {
        *span = DUMMY_SP;
    }

    fn visit_mut_expr(&mut self, expr: &mut Expr) {
        let replacement = match expr {
            Expr::Ident(name) => self.imported(name),
            Expr::MetaProp(MetaPropExpr { kind: MetaPropKind::ImportMeta, .. }) => {
                Some(member_of("__module", "meta"))
            }
            _ => None,
        };
        match replacement {
            Some(replacement) => *expr = replacement,
            None => expr.visit_mut_children_with(self),
        }
    }

    fn visit_mut_callee(&mut self, callee: &mut Callee) {
        match callee {
            Callee::Import(_) => *callee = Callee::Expr(Box::new(member_of("__module", "import"))),
            _ => callee.visit_mut_children_with(self),
        }
    }

    fn visit_mut_prop(&mut self, property: &mut Prop) {
        if let Some(name) = property.as_shorthand().filter(|name| self.imported(name).is_some()) {
            *property = Prop::KeyValue(KeyValueProp { key: name.clone().into(), value: name.clone().into() });
        }
        property.visit_mut_children_with(self);
    }
}
