//! What a piece of code refers to outside itself.

use swc_ecma_ast::*;
use swc_ecma_visit::{Visit, VisitWith};

use super::Use;
use crate::script::{
    Role,
    syntax::{Scopes, as_member, key_name, member_name, required, string_value},
};

pub fn collect(role: &Role, scopes: Scopes) -> Vec<Use> {
    let mut collector =
        Collector { scopes, own_function: role.own_function(), has_own_this: false, uses: vec![] };
    role.node().inspect(|node| node.visit_with(&mut collector));
    let mut seen = std::collections::HashSet::new();
    collector.uses.retain(|used| seen.insert(used.clone()));
    collector.uses
}

struct Collector<'a> {
    scopes: Scopes,
    /// Only in this function can `this` be the exports.
    own_function: Option<&'a Function>,
    has_own_this: bool,
    uses: Vec<Use>,
}

impl Collector<'_> {
    fn identifier(&mut self, ident: &Ident, mut path: Vec<String>) {
        let is_global = |name: &str| ident.ctxt == self.scopes.global && ident.sym == name;
        if ident.ctxt == self.scopes.top {
            self.uses.push(Use::Local { name: ident.sym.to_string(), path });
        } else if is_global("exports") {
            self.uses.push(Use::Exports { path });
        } else if is_global("module") && path.first().is_some_and(|first| first == "exports") {
            self.uses.push(Use::Exports { path: path.split_off(1) });
        }
    }

    /// Records that the members in `path` are accessed on `expr`.
    fn take(&mut self, expr: &Expr, path: Vec<String>) {
        if let Some(member) = as_member(expr) {
            return self.member(member, path);
        }
        let imported =
            |call: &CallExpr| call.callee.is_import().then(|| string_value(&call.args.first()?.expr))?;
        let from = match expr.unwrap_parens() {
            Expr::Ident(ident) => return self.identifier(ident, path),
            Expr::This(_) => return self.uses.extend(self.has_own_this.then_some(Use::This { path })),
            Expr::Await(awaited) => awaited.arg.unwrap_parens().as_call().and_then(imported),
            // Without `await`, the members of `import()` belong to the promise and not to the module.
            Expr::Call(call) if call.callee.is_import() => {
                self.uses.extend(imported(call).map(|from| Use::Module { from, path: vec![] }));
                None
            }
            Expr::Call(call) => required(call, self.scopes),
            _ => None,
        };
        match from {
            Some(from) => self.uses.push(Use::Module { from, path }),
            None => expr.unwrap_parens().visit_children_with(self),
        }
    }

    fn member(&mut self, member: &MemberExpr, path: Vec<String>) {
        member.prop.visit_with(self);
        self.take(
            &member.obj,
            member_name(member).map(|name| [vec![name], path].concat()).unwrap_or_default(),
        );
    }
}

impl Visit for Collector<'_> {
    fn visit_ident(&mut self, ident: &Ident) {
        self.identifier(ident, vec![]);
    }

    fn visit_expr(&mut self, expr: &Expr) {
        self.take(expr, vec![]);
    }

    fn visit_member_expr(&mut self, member: &MemberExpr) {
        self.member(member, vec![]);
    }

    /// `const { a } = helpers` uses only the member `a` of `helpers`.
    fn visit_var_declarator(&mut self, declarator: &VarDeclarator) {
        let key = |property: &ObjectPatProp| match property {
            ObjectPatProp::KeyValue(pair) => key_name(&pair.key),
            ObjectPatProp::Assign(shorthand) => Some(shorthand.key.sym.to_string()),
            ObjectPatProp::Rest(_) => None,
        };
        let keys = declarator
            .name
            .as_object()
            .and_then(|pattern| pattern.props.iter().map(key).collect::<Option<Vec<_>>>());
        declarator.name.visit_with(self);
        match (keys.filter(|keys| !keys.is_empty()), &declarator.init) {
            (Some(keys), Some(value)) => {
                keys.into_iter().for_each(|key| self.take(value, vec![key]));
            }
            (_, value) => value.visit_with(self),
        }
    }

    fn visit_function(&mut self, function: &Function) {
        let is_own = self.own_function.is_some_and(|own| std::ptr::eq(own, function));
        let outer = std::mem::replace(&mut self.has_own_this, is_own);
        function.visit_children_with(self);
        self.has_own_this = outer;
    }

    fn visit_class(&mut self, class: &Class) {
        let outer = std::mem::replace(&mut self.has_own_this, false);
        class.visit_children_with(self);
        self.has_own_this = outer;
    }
}
