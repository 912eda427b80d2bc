//! Compiles a file with `import` or `export` into a function that `require` can run, as ts-node and tsx do.

use std::{collections::HashMap, fmt::Write};

use swc_common::DUMMY_SP;
use swc_ecma_ast::*;
use swc_ecma_visit::{Visit, VisitWith};

use super::{nodes::quote, wiring::Wiring};
use crate::script::syntax::{Scopes, declared_names, is_global, member_name};

/// The features of a file that work only in CommonJS or only in an ES module.
pub struct ModuleFeatures {
    scopes: Scopes,
    /// Whether the file uses `module.exports` or `exports.name`.
    pub has_exports: bool,
    /// Whether the file uses `require`, `__dirname` or `__filename`.
    pub has_names: bool,
    /// Whether the file awaits at its top level.
    pub awaits: bool,
    functions: usize,
}

impl ModuleFeatures {
    pub fn of(program: &Program, scopes: Scopes) -> Self {
        let mut ties = Self { scopes, has_exports: false, has_names: false, awaits: false, functions: 0 };
        program.visit_with(&mut ties);
        ties
    }

    fn within_function(&mut self, function: &impl VisitWith<Self>) {
        self.functions += 1;
        function.visit_children_with(self);
        self.functions -= 1;
    }
}

impl Visit for ModuleFeatures {
    fn visit_member_expr(&mut self, member: &MemberExpr) {
        // Stripping the types turns `export =` into an assignment whose `module` has no span.
        let is_module =
            member.obj.as_ident().is_some_and(|name| name.sym == "module" && name.span.is_dummy())
                || is_global(&member.obj, "module", self.scopes);
        self.has_exports |= is_global(&member.obj, "exports", self.scopes)
            || (is_module && member_name(member).is_some_and(|name| name == "exports"));
        member.visit_children_with(self);
    }

    fn visit_ident(&mut self, name: &Ident) {
        self.has_names |=
            name.ctxt == self.scopes.global && ["require", "__dirname", "__filename"].contains(&&*name.sym);
    }

    fn visit_await_expr(&mut self, wait: &AwaitExpr) {
        self.awaits |= self.functions == 0;
        wait.visit_children_with(self);
    }

    fn visit_for_of_stmt(&mut self, each: &ForOfStmt) {
        self.awaits |= each.is_await && self.functions == 0;
        each.visit_children_with(self);
    }

    fn visit_function(&mut self, function: &Function) {
        self.within_function(function);
    }

    fn visit_arrow_expr(&mut self, function: &ArrowExpr) {
        self.within_function(function);
    }
}

/// The wrapper for a file with a top-level `await`, which `require` cannot load.
pub const REFUSAL: &str = "function (__module) { __module.refuseAwait(); }";

/// Whether a statement stands before an import, so that it matters when imports load.
pub fn has_late_imports(module: &Module) -> bool {
    let mut after_code = module.body.iter().skip_while(|item| item.is_module_decl());
    after_code.any(|item| item.as_module_decl().is_some_and(ModuleDecl::is_import))
}

/// Writes the wrapper function. `helpers` is the source of functions that the code calls. Without `hoists`,
/// each import loads where it stands.
pub fn wrap(module: Module, scopes: Scopes, hoists: bool, helpers: &str) -> String {
    let wiring = Wiring {
        top: scopes.top,
        imports: imported_names(&module),
        inserter: None,
        announcer: None,
        mender: None,
        originals: None,
        is_sloppy: false,
    };
    let [head, loads, body] = Default::default();
    let mut writer = Writer { wiring, hoists, head, loads, body };
    for (number, item) in module.body.into_iter().enumerate() {
        match item {
            ModuleItem::Stmt(statement) => writer.statement(statement),
            ModuleItem::ModuleDecl(declaration) => writer.declaration(number, declaration),
        }
    }
    let Writer { head, loads, body, .. } = writer;
    // The inner block lets the file declare the parameters' names again.
    format!(
        "function (__module, module, exports, require, __filename, __dirname) {{\n\
         'use strict';\n{{\n{head}{loads}{body}{helpers}}}}}"
    )
}

fn imported_names(module: &Module) -> HashMap<String, (usize, Option<String>)> {
    let mut names = HashMap::new();
    for (number, item) in module.body.iter().enumerate() {
        let import = item.as_module_decl().and_then(ModuleDecl::as_import);
        for specifier in import.into_iter().flat_map(|import| &import.specifiers) {
            let local = specifier.local().sym.to_string();
            let member = match specifier {
                ImportSpecifier::Named(named) => {
                    Some(named.imported.as_ref().map_or(local.clone(), |name| name.atom().to_string()))
                }
                ImportSpecifier::Default(_) => Some("default".into()),
                ImportSpecifier::Namespace(_) => None,
            };
            names.insert(local, (number, member));
        }
    }
    names
}

struct Writer {
    wiring: Wiring<'static>,
    hoists: bool,
    /// The code that binds the exports. It comes first, since a circular import may read them before the file
    /// has run.
    head: String,
    loads: String,
    body: String,
}

impl Writer {
    fn statement(&mut self, statement: Stmt) {
        let _ = writeln!(self.body, "{}", self.wiring.print(statement));
    }

    fn bind(&mut self, name: &str, value: &str) {
        let _ = writeln!(self.head, "__module.bind({}, () => {value});", quote(name));
    }

    fn load(&mut self, before: &str, from: &Str) {
        let place = if self.hoists { &mut self.loads } else { &mut self.body };
        let _ = writeln!(place, "{before}(__module.importNow({}));", quote(&from.value.to_atom_lossy()));
    }

    fn default_value(&mut self, value: Expr) {
        let _ = writeln!(self.body, "const __default = ({});", self.wiring.print(value));
        self.bind("default", "__default");
    }

    fn declaration(&mut self, number: usize, declaration: ModuleDecl) {
        let namespace = format!("__import{number}");
        match declaration {
            ModuleDecl::Import(import) => self.load(&format!("const {namespace} = "), &import.src),
            ModuleDecl::ExportAll(export) => self.load("__module.exportAll", &export.src),
            ModuleDecl::ExportDecl(export) => {
                declared_names(&export.decl).iter().for_each(|name| self.bind(name, name));
                self.statement(export.decl.into());
            }
            ModuleDecl::ExportNamed(export) => {
                export.src.iter().for_each(|from| self.load(&format!("const {namespace} = "), from));
                for specifier in export.specifiers {
                    self.specifier(specifier, export.src.is_some().then_some(&namespace));
                }
            }
            ModuleDecl::ExportDefaultExpr(export) => self.default_value(*export.expr),
            ModuleDecl::ExportDefaultDecl(export) => match export.decl {
                DefaultDecl::Fn(FnExpr { ident: Some(ident), function }) => {
                    self.bind("default", &ident.sym);
                    self.statement(FnDecl { ident, declare: false, function }.into());
                }
                DefaultDecl::Class(ClassExpr { ident: Some(ident), class }) => {
                    self.bind("default", &ident.sym);
                    self.statement(ClassDecl { ident, declare: false, class }.into());
                }
                DefaultDecl::Fn(function) => self.default_value(function.into()),
                DefaultDecl::Class(class) => self.default_value(class.into()),
                DefaultDecl::TsInterfaceDecl(_) => {}
            },
            // Stripping the types has already rewritten or removed these TypeScript forms.
            ModuleDecl::TsImportEquals(_)
            | ModuleDecl::TsExportAssignment(_)
            | ModuleDecl::TsNamespaceExport(_) => {}
        }
    }

    /// Binds one export. For a re-export, `namespace` is the variable that holds the other module.
    fn specifier(&mut self, specifier: ExportSpecifier, namespace: Option<&String>) {
        match (specifier, namespace) {
            (ExportSpecifier::Named(named), _) => {
                let original = named.orig.atom().into_owned();
                let value = match namespace {
                    Some(namespace) => format!("{namespace}[{}]", quote(&original)),
                    None => self.wiring.print(Expr::Ident(Ident::new(original, DUMMY_SP, self.wiring.top))),
                };
                self.bind(&named.exported.as_ref().unwrap_or(&named.orig).atom(), &value);
            }
            (ExportSpecifier::Namespace(all), Some(namespace)) => self.bind(&all.name.atom(), namespace),
            _ => {}
        }
    }
}
