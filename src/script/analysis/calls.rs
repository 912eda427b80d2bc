//! Tells from the syntax alone which calls write to the database, and which code shares state.

use swc_common::Span;
use swc_ecma_ast::*;
use swc_ecma_visit::{Visit, VisitWith};

use crate::text::lists;
use crate::{
    model::{
        mongodb_commands::CommandKind,
        shell_methods::{Method, is_write_of_the_first_release},
    },
    script::syntax::{Scopes, as_member, is_global, member_name, string_value},
};

/// The global functions that build a value and never reach the database.
const VALUE_MAKERS: &str =
    "ObjectId ISODate Date NumberInt NumberLong NumberDecimal Decimal128 Long Double UUID RegExp Error";

/// The `name` of `something.name(…)`.
pub fn method(call: &CallExpr) -> Option<String> {
    member_name(as_member(call.callee.as_expr()?)?)
}

/// Calls `found` for each call in `node`. Without `into_functions`, it skips the bodies of functions that are
/// not invoked immediately.
pub fn each_call<N>(node: &N, into_functions: bool, found: &mut dyn FnMut(&CallExpr))
where
    N: for<'a> VisitWith<CallVisitor<'a>>,
{
    node.visit_with(&mut CallVisitor { into_functions, found });
}

pub struct CallVisitor<'a> {
    into_functions: bool,
    found: &'a mut dyn FnMut(&CallExpr),
}

impl Visit for CallVisitor<'_> {
    fn visit_call_expr(&mut self, call: &CallExpr) {
        (self.found)(call);
        match call.callee.as_expr().filter(|_| !self.into_functions).map(|callee| callee.unwrap_parens()) {
            // An immediately invoked function runs as part of the code around it.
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
pub fn writes<N: for<'a> VisitWith<CallVisitor<'a>>>(node: &N, into_functions: bool) -> Vec<(Span, String)> {
    let mut found = vec![];
    each_call(node, into_functions, &mut |call| found.extend(write_in(call).map(|name| (call.span, name))));
    found
}

/// The method's name, if the call writes to the database.
pub fn write_in(call: &CallExpr) -> Option<String> {
    let name = method(call)?;
    let is_write = match Method::named(&name)? {
        Method::RunCommand => command_effect(call) == Some(true),
        _ if is_first_release_write(call) => true,
        // Other objects have methods such as `save` and `rename` too.
        known => known.always_writes() && starts_at_db(call),
    };
    is_write.then_some(name)
}

/// Whether miri's first release counted the call as a write. The comparison of scripts depends on this rule,
/// so the rule must not change.
pub fn is_first_release_write(call: &CallExpr) -> bool {
    let Some((name, member)) = method(call).zip(call.callee.as_expr().and_then(|callee| as_member(callee)))
    else {
        return false;
    };
    match name.as_str() {
        // lodash has `remove`, `drop` and `update`.
        _ if member.obj.as_ident().is_some_and(|receiver| receiver.sym == "_") => false,
        // `createHash("sha256").update(text)` takes one argument; a collection's takes two.
        "update" => call.args.len() > 1,
        "aggregate" => call.args.first().is_some_and(|stages| has_output_stage(&stages.expr)),
        other => is_write_of_the_first_release(other),
    }
}

/// Whether `node` may write: it has a writing call, or one whose effect cannot be read from the call alone.
pub fn may_write<N: for<'a> VisitWith<CallVisitor<'a>>>(node: &N) -> bool {
    let mut found = false;
    each_call(node, true, &mut |call| {
        found |= match method(call).and_then(|name| Method::named(&name)) {
            Some(Method::RunCommand) => command_effect(call) != Some(false),
            Some(Method::Unreadable) => true,
            _ => write_in(call).is_some(),
        }
    });
    found
}

/// Whether the command passed to `runCommand` writes, or `None` if the command is computed or unknown.
fn command_effect(call: &CallExpr) -> Option<bool> {
    let command = call.args.first()?.expr.unwrap_parens();
    let members = command.as_object().map_or(&[][..], |object| &object.props);
    let name = string_value(command).or_else(|| key_of(members.first()?))?;
    match CommandKind::of(&name)? {
        CommandKind::OutputsOnRequest => {
            let pipeline =
                members.iter().find(|member| key_of(member).is_some_and(|key| key == "pipeline"))?;
            let stages = &pipeline.as_prop()?.as_key_value()?.value;
            stages.is_array().then(|| has_output_stage(stages))
        }
        kind => Some(kind.always_writes()),
    }
}

pub fn key_of(member: &PropOrSpread) -> Option<String> {
    match &member.as_prop()?.as_key_value()?.key {
        PropName::Ident(name) => Some(name.sym.to_string()),
        PropName::Str(name) => string_value(&name.clone().into()),
        _ => None,
    }
}

fn has_output_stage(pipeline: &Expr) -> bool {
    let last =
        pipeline.as_array().and_then(|stages| stages.elems.last()?.as_ref()?.expr.as_object()?.props.first());
    last.and_then(key_of).is_some_and(|name| name == "$out" || name == "$merge")
}

/// Whether `callee` builds a value and never reaches the database.
pub fn makes_value(callee: &Expr, scopes: Scopes) -> bool {
    VALUE_MAKERS.split(' ').any(|name| is_global(callee, name, scopes))
}

/// Whether the code touches state that other scripts see, so that it cannot run concurrently with them.
pub fn shares_state(node: &impl VisitWith<Sharing>, scopes: Scopes) -> bool {
    let mut sharing = Sharing { scopes, found: false };
    node.visit_with(&mut sharing);
    sharing.found
}

/// The visitor of `shares_state`.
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
