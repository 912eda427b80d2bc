//! Finds the declarations that do more than declare: `const result = db.users.drop()` and
//! `const size = list.push(1)` matter even if nothing reads their names. A wrong guess would make an
//! edit to `down` revert the patch, so only what surely acts counts.

use std::collections::HashSet;

use swc_ecma_ast::*;
use swc_ecma_visit::{Visit, VisitWith};

use super::{Module, calls};
use crate::script::{
    Role,
    syntax::{as_member, is_global},
};

const ARRAY_MUTATORS: &[&str] = &["push", "pop", "shift", "unshift", "splice", "sort", "reverse"];
/// Date libraries use these names for methods that change nothing, so the receiver must be known.
const COLLECTION_MUTATORS: &[&str] = &["set", "add", "delete", "clear"];
const CALLERS_AT_ONCE: &[&str] = &["forEach", "map", "flatMap", "filter", "reduce", "some", "every", "find"];

pub fn mark(module: &mut Module) {
    let is_acting = |role: &Role| match role {
        Role::Declaration { statement, .. } => {
            let mut search = SideEffectFinder { module, entered: HashSet::new(), acts: false };
            statement.visit_with(&mut search);
            // `var db = …` replaces the shell's `db`.
            search.acts || (role.declares("db") && role.is_var())
        }
        _ => false,
    };
    let verdicts: Vec<bool> = module.items.iter().map(|item| is_acting(&item.role)).collect();
    for (item, verdict) in module.items.iter_mut().zip(verdicts) {
        if let Role::Declaration { acts, .. } = &mut item.role {
            *acts = verdict;
        }
    }
}

/// Walks the code that runs at once, and into the top-level functions and classes that it calls.
struct SideEffectFinder<'a> {
    module: &'a Module,
    entered: HashSet<Id>,
    acts: bool,
}

impl<'a> SideEffectFinder<'a> {
    /// The variable at the root of `a.b.c`, unless it is local to a function.
    fn shared<'e>(&self, mut expr: &'e Expr) -> Option<&'e Ident> {
        while let Some(member) = as_member(expr) {
            expr = &member.obj;
        }
        let scopes = self.module.scopes;
        expr.unwrap_parens().as_ident().filter(|name| [scopes.top, scopes.global].contains(&name.ctxt))
    }

    fn declaration(&self, expr: &Expr) -> Option<&'a Role> {
        let name = expr.unwrap_parens().as_ident().filter(|name| name.ctxt == self.module.scopes.top)?;
        Some(&self.module.declaration(&name.sym)?.role)
    }

    fn enter(&mut self, callee: &Expr) {
        let declared = self.declaration(callee);
        let name = declared.and(callee.unwrap_parens().as_ident());
        if name.is_some_and(|name| !self.entered.insert(name.to_id())) {
            return;
        }
        if let Some(Role::Declaration { statement: Stmt::Decl(Decl::Class(declared)), .. }) = declared {
            declared
                .class
                .body
                .iter()
                .filter_map(ClassMember::as_constructor)
                .for_each(|constructor| constructor.body.visit_with(self));
        }
        match declared.and_then(Role::declared_value).as_deref().unwrap_or(callee.unwrap_parens()) {
            Expr::Fn(function) => function.function.body.visit_with(self),
            Expr::Arrow(arrow) => arrow.body.visit_with(self),
            _ => {}
        }
    }

    fn mutates(&self, call: &CallExpr) -> Option<bool> {
        let (receiver, method) = (&as_member(call.callee.as_expr()?)?.obj, calls::method(call)?);
        if is_global(receiver, "Object", self.module.scopes) {
            return Some(
                ["assign", "defineProperty"].contains(&method.as_str())
                    && self.shared(&call.args.first()?.expr).is_some(),
            );
        }
        let is_collection = || {
            let value = self.declaration(receiver)?.declared_value()?;
            let made = &value.as_new()?.callee;
            Some(["Map", "Set"].iter().any(|kind| is_global(made, kind, self.module.scopes)))
        };
        let is_mutator = ARRAY_MUTATORS.contains(&method.as_str())
            || (COLLECTION_MUTATORS.contains(&method.as_str()) && is_collection()?);
        Some(is_mutator && self.shared(receiver).is_some())
    }
}

impl Visit for SideEffectFinder<'_> {
    fn visit_call_expr(&mut self, call: &CallExpr) {
        self.acts |= calls::is_first_release_write(call) || self.mutates(call) == Some(true);
        if let Some(callee) = call.callee.as_expr() {
            self.acts |=
                is_global(callee, "use", self.module.scopes) || is_global(callee, "load", self.module.scopes);
            self.enter(callee);
        }
        if calls::method(call).is_some_and(|method| CALLERS_AT_ONCE.contains(&method.as_str())) {
            call.args.first().inspect(|callback| self.enter(&callback.expr));
        }
        call.visit_children_with(self);
    }

    fn visit_new_expr(&mut self, new: &NewExpr) {
        self.enter(&new.callee);
        new.visit_children_with(self);
    }

    fn visit_simple_assign_target(&mut self, target: &SimpleAssignTarget) {
        self.acts |= self.shared(&Box::<Expr>::from(target.clone())).is_some();
    }

    fn visit_update_expr(&mut self, update: &UpdateExpr) {
        self.acts |= self.shared(&update.arg).is_some();
    }

    fn visit_function(&mut self, _: &Function) {}

    fn visit_arrow_expr(&mut self, _: &ArrowExpr) {}

    fn visit_constructor(&mut self, _: &Constructor) {}
}
