//! What code does, as far as its shape tells.

use swc_common::Span;
use swc_ecma_ast::*;
use swc_ecma_visit::{Visit, VisitWith};

use crate::script::syntax::{Scopes, as_member, is_global, member_name, string_value};

const WRITES: &str = "insert insertOne insertMany update updateOne updateMany replaceOne deleteOne deleteMany \
    remove bulkWrite findAndModify findOneAndUpdate findOneAndReplace findOneAndDelete createIndex \
    createIndexes ensureIndex dropIndex dropIndexes drop dropDatabase createCollection createView \
    renameCollection createUser dropUser backfill";
const VALUE_MAKERS: &str =
    "ObjectId ISODate Date NumberInt NumberLong NumberDecimal Decimal128 Long Double UUID RegExp Error";

fn lists(names: &str, name: &str) -> bool {
    names.split(' ').any(|listed| listed == name)
}

/// The `name` of `something.name(…)`.
pub fn method(call: &CallExpr) -> Option<String> {
    member_name(as_member(call.callee.as_expr()?)?)
}

/// Calls `found` for each call in `node`. With `into_functions` off, only for those that run at once.
pub fn each_call<N>(node: &N, into_functions: bool, found: &mut dyn FnMut(&CallExpr))
where
    N: for<'a> VisitWith<Calls<'a>>,
{
    node.visit_with(&mut Calls { into_functions, found });
}

pub struct Calls<'a> {
    into_functions: bool,
    found: &'a mut dyn FnMut(&CallExpr),
}

impl Visit for Calls<'_> {
    fn visit_call_expr(&mut self, call: &CallExpr) {
        (self.found)(call);
        match call.callee.as_expr().filter(|_| !self.into_functions).map(|callee| callee.unwrap_parens()) {
            // A function that is called where it stands runs at once.
            Some(Expr::Fn(called)) => called.function.body.visit_with(self),
            Some(Expr::Arrow(called)) => called.body.visit_with(self),
            _ => {}
        }
        call.visit_children_with(self);
    }

    fn visit_function(&mut self, function: &Function) {
        if self.into_functions {
            function.visit_children_with(self);
        }
    }

    fn visit_arrow_expr(&mut self, arrow: &ArrowExpr) {
        if self.into_functions {
            arrow.visit_children_with(self);
        }
    }
}

/// The database writes in `node`, each with its method's name.
pub fn writes<N: for<'a> VisitWith<Calls<'a>>>(node: &N, into_functions: bool) -> Vec<(Span, String)> {
    let mut found = vec![];
    each_call(node, into_functions, &mut |call| found.extend(write_in(call).map(|name| (call.span, name))));
    found
}

/// The method's name, if the call writes to the database.
pub fn write_in(call: &CallExpr) -> Option<String> {
    let (name, receiver) = (method(call)?, &as_member(call.callee.as_expr()?)?.obj);
    let is_write = match name.as_str() {
        // lodash has `remove`, `drop` and `update`.
        _ if receiver.as_ident().is_some_and(|receiver| receiver.sym == "_") => false,
        // `createHash("sha256").update(text)` takes one argument; a collection's takes two.
        "update" => call.args.len() > 1,
        "aggregate" => call.args.first().is_some_and(|stages| has_output_stage(&stages.expr)),
        other => lists(WRITES, other),
    };
    is_write.then_some(name)
}

fn has_output_stage(pipeline: &Expr) -> bool {
    let last =
        pipeline.as_array().and_then(|stages| stages.elems.last()?.as_ref()?.expr.as_object()?.props.first());
    let name = last.and_then(|stage| match &stage.as_prop()?.as_key_value()?.key {
        PropName::Ident(name) => Some(name.sym.to_string()),
        PropName::Str(name) => string_value(&name.clone().into()),
        _ => None,
    });
    name.is_some_and(|name| name == "$out" || name == "$merge")
}

/// Whether `callee` builds a value and never reaches the database.
pub fn makes_value(callee: &Expr, scopes: Scopes) -> bool {
    VALUE_MAKERS.split(' ').any(|name| is_global(callee, name, scopes))
}

/// Whether the code touches what other scripts see, so that it cannot run beside them.
pub fn shares_state(node: &impl VisitWith<Sharing>, scopes: Scopes) -> bool {
    let mut sharing = Sharing { scopes, found: false };
    node.visit_with(&mut sharing);
    sharing.found
}

pub struct Sharing {
    scopes: Scopes,
    found: bool,
}

impl Visit for Sharing {
    fn visit_simple_assign_target(&mut self, target: &SimpleAssignTarget) {
        self.found |= target.as_ident().is_some_and(|name| name.ctxt == self.scopes.global);
        target.visit_children_with(self);
    }

    fn visit_ident(&mut self, name: &Ident) {
        // Whatever is not known to be harmless may print, load a file or switch the database.
        const HARMLESS: &str =
            "db __env undefined NaN Infinity Math Number String Boolean BigInt Object Array JSON Set Map";
        let is_harmless = lists(HARMLESS, &name.sym) || lists(VALUE_MAKERS, &name.sym);
        self.found |= name.ctxt == self.scopes.global && !is_harmless;
    }
}

pub fn starts_at_db(call: &CallExpr) -> bool {
    let mut receiver = call.callee.as_expr().map(|callee| &**callee);
    loop {
        receiver = match receiver {
            Some(Expr::Member(member)) => Some(&member.obj),
            Some(Expr::Call(inner)) => inner.callee.as_expr().map(|callee| &**callee),
            other => return other.and_then(Expr::as_ident).is_some_and(|name| name.sym == "db"),
        };
    }
}
