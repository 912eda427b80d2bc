//! Turns the top level of an ES module or a CommonJS file into `Item`s.

use swc_common::{Span, Spanned};
use swc_ecma_ast::*;

use super::{Grain, Item, Module, Slot, Use, passed_on, references, side_effects};
use crate::script::{
    Role,
    imports::is_relative,
    syntax::{Scopes, declared_names, is_global, key_name, member_name, required, string_value},
};

pub fn read(program: Program, scopes: Scopes, grain: Grain) -> Module {
    let body = match program {
        Program::Module(module) => module.body,
        Program::Script(script) => script.body.into_iter().map(ModuleItem::Stmt).collect(),
    };
    let is_esm = body.iter().any(ModuleItem::is_module_decl);
    let mut reader = TopLevelReader { items: vec![], scopes, has_own_default: is_esm, grain };
    for item in body {
        match item {
            ModuleItem::Stmt(statement) => reader.statement(statement),
            ModuleItem::ModuleDecl(declaration) => reader.module_declaration(declaration),
        }
    }
    let mut module = Module::new(reader.items, scopes, reader.has_own_default, is_esm);
    side_effects::mark(&mut module);
    module
}

struct TopLevelReader {
    items: Vec<Item>,
    scopes: Scopes,
    has_own_default: bool,
    grain: Grain,
}

impl TopLevelReader {
    fn push(&mut self, role: Role, span: Span) {
        self.items.push(self.item(role, span));
    }

    fn item(&self, role: Role, span: Span) -> Item {
        Item { uses: references::collect(&role, self.scopes), role, span }
    }

    fn export_local(&mut self, slot: Slot, local: &str, span: Span) {
        let value = Box::new(Expr::Ident(Ident::new(local.into(), span, self.scopes.top)));
        self.push(Role::Export { slot, value }, span);
    }

    fn import(&mut self, local: Option<&str>, from: &Str, member: Option<String>) {
        let (local, span, from) =
            (local.map(String::from), from.span, from.value.to_atom_lossy().to_string());
        self.push(Role::Import { local, from, member, by_require: false }, span);
    }

    fn module_declaration(&mut self, declaration: ModuleDecl) {
        let (span, default) = (declaration.span(), || Slot::Named("default".into()));
        match declaration {
            ModuleDecl::Import(import) => {
                if import.specifiers.is_empty() {
                    self.import(None, &import.src, None);
                }
                for specifier in &import.specifiers {
                    let member = match specifier {
                        ImportSpecifier::Named(named) => {
                            Some(named.imported.as_ref().map_or(named.local.sym.to_string(), export_name))
                        }
                        ImportSpecifier::Default(_) => Some("default".into()),
                        ImportSpecifier::Namespace(_) => None,
                    };
                    self.import(Some(&specifier.local().sym), &import.src, member);
                }
            }
            ModuleDecl::ExportDecl(export) => {
                let names = declared_names(&export.decl);
                self.declaration(export.decl);
                names.iter().for_each(|name| self.export_local(Slot::Named(name.clone()), name, span));
            }
            ModuleDecl::ExportNamed(export) => {
                export
                    .specifiers
                    .iter()
                    .for_each(|specifier| self.export_specifier(specifier, export.src.as_deref()));
            }
            ModuleDecl::ExportDefaultExpr(export) => self.export_object(export.expr, true, span),
            ModuleDecl::ExportDefaultDecl(export) => match export.decl {
                DefaultDecl::Fn(FnExpr { ident: Some(ident), function }) => {
                    self.declaration(Decl::Fn(FnDecl { ident: ident.clone(), declare: false, function }));
                    self.export_local(default(), &ident.sym, span);
                }
                DefaultDecl::Class(ClassExpr { ident: Some(ident), class }) => {
                    self.declaration(Decl::Class(ClassDecl { ident: ident.clone(), declare: false, class }));
                    self.export_local(default(), &ident.sym, span);
                }
                DefaultDecl::Fn(function) => self.export_object(Box::new(function.into()), true, span),
                DefaultDecl::Class(class) => self.export_object(Box::new(class.into()), true, span),
                DefaultDecl::TsInterfaceDecl(_) => {}
            },
            ModuleDecl::ExportAll(export) => {
                self.push(Role::ExportAll { from: export.src.value.to_atom_lossy().to_string() }, span);
            }
            // Stripping the types has already rewritten or removed these TypeScript forms.
            ModuleDecl::TsImportEquals(_)
            | ModuleDecl::TsExportAssignment(_)
            | ModuleDecl::TsNamespaceExport(_) => {}
        }
    }

    fn export_specifier(&mut self, specifier: &ExportSpecifier, from: Option<&Str>) {
        let (exported, original) = match specifier {
            ExportSpecifier::Named(named) => {
                (export_name(named.exported.as_ref().unwrap_or(&named.orig)), Some(export_name(&named.orig)))
            }
            ExportSpecifier::Namespace(all) => (export_name(&all.name), None),
            ExportSpecifier::Default(default) => (default.exported.sym.to_string(), Some("default".into())),
        };
        let is_declared = |name: &String| self.items.iter().any(|item| item.role.declares(name));
        if let Some(name) =
            original.as_ref().filter(|name| from.is_none() && exported == "default" && is_declared(name))
        {
            let value = Ident::new(name.as_str().into(), specifier.span(), self.scopes.top);
            return self.export_object(Box::new(value.into()), true, specifier.span());
        }
        let local = match from {
            Some(from) => {
                let local = passed_on(&exported);
                self.import(Some(&local), from, original);
                local
            }
            None => original.unwrap_or_default(),
        };
        self.export_local(Slot::Named(exported), &local, specifier.span());
    }

    fn statement(&mut self, statement: Stmt) {
        let span = statement.span();
        match statement {
            Stmt::Empty(_) => {}
            Stmt::Decl(declaration) => self.declaration(declaration),
            Stmt::Expr(ExprStmt { expr, .. })
                if string_value(&expr).is_some_and(|text| text == "use strict") =>
            {
                self.push(Role::Directive, span);
            }
            Stmt::Expr(ExprStmt { ref expr, .. }) if self.common_js_export(expr, span) => {}
            other => self.push(Role::Statement(other), span),
        }
    }

    fn declaration(&mut self, declaration: Decl) {
        let Decl::Var(variables) = declaration else {
            let (names, span) = (declared_names(&declaration), declaration.span());
            return self
                .push(Role::Declaration { names, statement: Stmt::Decl(declaration), acts: false }, span);
        };
        let VarDecl { kind, ctxt, decls, .. } = *variables;
        let scopes = self.scopes;
        for declarator in decls.into_iter().flat_map(|declarator| one_per_property(declarator, scopes)) {
            let span = declarator.span;
            if let Some(imports) = self.required_names(&declarator) {
                imports.into_iter().for_each(|import| self.push(import, span));
                continue;
            }
            // The script's own `require` is dropped. The wrapper provides one that also knows stored helpers.
            if declarator.name.as_ident().is_some_and(|name| name.sym == "require")
                && declarator.init.as_ref().is_some_and(|value| value.is_call())
            {
                continue;
            }
            let single =
                Decl::Var(Box::new(VarDecl { span, ctxt, kind, declare: false, decls: vec![declarator] }));
            let (names, statement) = (declared_names(&single), Stmt::Decl(single));
            let role = Role::Declaration { names, statement, acts: false };
            self.push(role, span);
        }
    }

    /// Reads `const all = require("./x")`, `const a = require("./x").a` and
    /// `const { a, b: c } = require("./x")` as imports.
    fn required_names(&self, declarator: &VarDeclarator) -> Option<Vec<Role>> {
        let value = declarator.init.as_deref()?.unwrap_parens();
        let (call, member) = match value {
            Expr::Member(member) => (member.obj.unwrap_parens(), Some(member_name(member)?)),
            call => (call, None),
        };
        let from = required(call.as_call()?, self.scopes).filter(|from| is_relative(from))?;
        let import = |local: &Ident, member| Role::Import {
            local: Some(local.sym.to_string()),
            from: from.clone(),
            member,
            by_require: true,
        };
        match &declarator.name {
            Pat::Ident(local) => Some(vec![import(local, member)]),
            Pat::Object(pattern) if member.is_none() && !pattern.props.is_empty() => {
                let each = pattern.props.iter().map(|property| match property {
                    ObjectPatProp::Assign(AssignPatProp { key, value: None, .. }) => {
                        Some(import(key, Some(key.sym.to_string())))
                    }
                    ObjectPatProp::KeyValue(pair) => {
                        Some(import(pair.value.as_ident()?, Some(key_name(&pair.key)?)))
                    }
                    _ => None,
                });
                each.collect()
            }
            _ => None,
        }
    }

    fn is_exports(&self, expr: &Expr) -> bool {
        is_global(expr, "exports", self.scopes)
            || expr.unwrap_parens().as_member().is_some_and(|member| self.is_module_exports(member))
    }

    fn is_module_exports(&self, member: &MemberExpr) -> bool {
        is_global(&member.obj, "module", self.scopes)
            && member_name(member).is_some_and(|name| name == "exports")
    }

    /// Records the exports that `expr` assigns, also in a chain such as `exports.up = exports.down = f`.
    /// Returns false if `expr` is an ordinary statement.
    fn common_js_export(&mut self, expr: &Expr, span: Span) -> bool {
        if let Some([target, name, _]) = expr.as_call().map(|call| call.args.as_slice()) {
            let is_marker = self.is_exports(&target.expr)
                && string_value(&name.expr).is_some_and(|name| name == "__esModule");
            self.has_own_default |= is_marker;
            return is_marker;
        }
        let (mut value, mut names, mut whole) = (expr.unwrap_parens(), vec![], false);
        while let Expr::Assign(AssignExpr {
            op: AssignOp::Assign,
            left: AssignTarget::Simple(target),
            right,
            ..
        }) = value
        {
            match target {
                SimpleAssignTarget::Member(member) if self.is_module_exports(member) => whole = true,
                SimpleAssignTarget::Member(member) if self.is_exports(&member.obj) => {
                    match member_name(member) {
                        Some(name) => names.push(name),
                        None => return false,
                    }
                }
                SimpleAssignTarget::Ident(name)
                    if name.sym == "exports" && name.ctxt == self.scopes.global => {}
                _ => break,
            }
            value = right.unwrap_parens();
        }
        // Compilers announce the exports with `exports.up = exports.down = void 0`.
        let announces = value.as_unary().is_some_and(|unary| unary.op == UnaryOp::Void && unary.arg.is_lit());
        match (whole, names.as_slice()) {
            (true, []) => self.export_object(Box::new(value.clone()), false, span),
            (true, _) | (false, []) => return false,
            _ if announces => {}
            (false, [marker]) if marker == "__esModule" => self.has_own_default = true,
            _ => names.into_iter().for_each(|name| {
                self.push(Role::Export { slot: Slot::Named(name), value: Box::new(value.clone()) }, span);
            }),
        }
        true
    }

    /// Records `export default value` or `module.exports = value`. A plain object is split into its members,
    /// so that an edit to `down` does not count as an edit to `up`.
    fn export_object(&mut self, value: Box<Expr>, of_default: bool, span: Span) {
        let local = value.unwrap_parens().as_ident().map(|name| name.sym.to_string());
        let declared =
            local.as_ref().and_then(|name| self.items.iter().position(|item| item.role.declares(name)));
        // A variable that a statement mentions without a member may have been reassigned.
        let whole = local.clone().map(|name| Use::Local { name, path: vec![] });
        let mentions = self
            .items
            .iter()
            .filter(|item| item.role.acts() && whole.as_ref().is_some_and(|whole| item.uses.contains(whole)));
        let is_const = |position: &usize| matches!(&self.items[*position].role, Role::Declaration { statement: Stmt::Decl(Decl::Var(declared)), .. } if declared.kind == VarDeclKind::Const);
        let declared = declared.filter(|position| is_const(position) || mentions.count() == 0);
        let object = declared.and_then(|position| self.items[position].role.declared_value());
        let members = plain_members(object.as_deref().unwrap_or(&value), self.scopes);
        let Some(members) = members.filter(|_| self.grain == Grain::Members) else {
            let slot = if of_default { Slot::Named("default".into()) } else { Slot::Whole };
            return self.push(Role::Export { slot, value }, span);
        };
        let alias = local.map(|local| self.item(Role::Alias { local, of_default }, span));
        let exports = members.into_iter().map(|(name, value)| {
            let (slot, span) =
                (if of_default { Slot::InDefault(name) } else { Slot::Named(name) }, value.span());
            self.item(Role::Export { slot, value }, span)
        });
        let items: Vec<Item> = alias.into_iter().chain(exports).collect();
        let end = self.items.len();
        self.items.splice(declared.map_or(end..end, |position| position..position + 1), items);
    }
}

/// Splits `const { a, b } = __env` into two declarators, so that adding `b` for `down` does not count as an
/// edit to `up`.
fn one_per_property(declarator: VarDeclarator, scopes: Scopes) -> Vec<VarDeclarator> {
    let mut source = declarator.init.as_deref().map(Expr::unwrap_parens);
    while let Some(Expr::Member(member)) =
        source.filter(|source| source.as_member().and_then(member_name).is_some())
    {
        source = Some(member.obj.unwrap_parens());
    }
    let can_be_read_again = source.is_some_and(|source| {
        source.is_ident() || source.as_call().is_some_and(|call| required(call, scopes).is_some())
    });
    let is_split = |pattern: &&ObjectPat| {
        can_be_read_again && pattern.props.len() > 1 && !pattern.props.iter().any(ObjectPatProp::is_rest)
    };
    let Some(pattern) = declarator.name.as_object().filter(is_split) else { return vec![declarator] };
    let each = pattern.props.iter().map(|property| VarDeclarator {
        span: declarator.span,
        name: ObjectPat {
            span: pattern.span,
            props: vec![property.clone()],
            optional: false,
            type_ann: None,
        }
        .into(),
        init: declarator.init.clone(),
        definite: false,
    });
    each.collect()
}

/// The members of an object literal whose keys are all written out.
fn plain_members(expr: &Expr, scopes: Scopes) -> Option<Vec<(String, Box<Expr>)>> {
    let expr = expr.unwrap_parens();
    if let Some(call) = expr.as_call() {
        let callee = call.callee.as_expr()?.as_member()?;
        let freezes = is_global(&callee.obj, "Object", scopes) && member_name(callee)? == "freeze";
        return plain_members(&call.args.first().filter(|_| freezes)?.expr, scopes);
    }
    let members = expr.as_object().filter(|object| !object.props.is_empty())?.props.iter();
    let members = members.map(|member| match &**member.as_prop()? {
        Prop::Shorthand(name) => Some((name.sym.to_string(), Box::new(Expr::Ident(name.clone())))),
        Prop::KeyValue(pair) => Some((key_name(&pair.key)?, pair.value.clone())),
        Prop::Method(method) => Some((
            key_name(&method.key)?,
            Box::new(Expr::Fn(FnExpr { ident: None, function: method.function.clone() })),
        )),
        _ => None,
    });
    members.collect()
}

fn export_name(name: &ModuleExportName) -> String {
    name.atom().to_string()
}
