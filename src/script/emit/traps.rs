//! Two things that mongosh's rewriter gets wrong. It does not await what `try { return … }` returns, and
//! it ends an optional chain at each link. A wrapper spells both so that they work.

use swc_common::{DUMMY_SP, Span, util::take::Take};
use swc_ecma_ast::*;
use swc_ecma_visit::{Visit, VisitMut, VisitMutWith, VisitWith};

use super::nodes::{identifier, sequence};
use crate::script::analysis::calls::starts_at_db;

/// The temporary variable that holds a link of an optional chain between its null check and its use.
pub const LINK: &str = "__miriLink";

/// Whether the rewriter breaks the chain: it has a call, or a link without `?.` after an optional link.
fn is_broken(chain: &OptChainExpr) -> bool {
    match &*chain.base {
        OptChainBase::Member(member) => !chain.optional || member.obj.as_opt_chain().is_some_and(is_broken),
        OptChainBase::Call(_) => true,
    }
}

/// Collects the optional chains and `return` statements that the rewriter would get wrong.
#[derive(Default)]
pub struct Traps {
    pub chains: Vec<Span>,
    pub returns: Vec<Span>,
    is_async: bool,
    in_try: bool,
}

impl Traps {
    fn enter(&mut self, is_async: bool, function: &impl VisitWith<Self>) {
        let outer = (self.is_async, self.in_try);
        (self.is_async, self.in_try) = (is_async, false);
        function.visit_children_with(self);
        (self.is_async, self.in_try) = outer;
    }
}

impl Visit for Traps {
    fn visit_function(&mut self, function: &Function) {
        self.enter(function.is_async, function);
    }

    fn visit_arrow_expr(&mut self, arrow: &ArrowExpr) {
        self.enter(arrow.is_async, arrow);
    }

    fn visit_try_stmt(&mut self, statement: &TryStmt) {
        let outer = std::mem::replace(&mut self.in_try, true);
        statement.block.visit_with(self);
        self.in_try = outer;
        statement.handler.visit_with(self);
        statement.finalizer.visit_with(self);
    }

    fn visit_return_stmt(&mut self, statement: &ReturnStmt) {
        let call = statement.arg.as_ref().and_then(|value| value.unwrap_parens().as_call());
        if self.in_try && !self.is_async && call.is_some_and(starts_at_db) {
            self.returns.push(statement.span);
        }
        statement.visit_children_with(self);
    }

    fn visit_opt_chain_expr(&mut self, chain: &OptChainExpr) {
        if is_broken(chain) && self.chains.last().is_none_or(|last| last.lo != chain.span.lo) {
            self.chains.push(chain.span);
        }
        chain.visit_children_with(self);
    }
}

/// Rewrites optional chains and `return` inside `try` into forms that the rewriter gets right.
#[derive(Default)]
pub struct Mender {
    pub uses_link: bool,
    in_try: bool,
}

impl Mender {
    /// Returns the chain without its `?.` operators, and adds the null check of each operator to `ends`.
    fn unchain(&mut self, expr: Expr, ends: &mut Vec<Expr>) -> Expr {
        let Expr::OptChain(OptChainExpr { optional, base, span }) = expr else { return expr };
        let hold = |value: Box<Expr>| -> Expr {
            let left = Ident::from(LINK).into();
            let held = AssignExpr { span: DUMMY_SP, op: AssignOp::Assign, left, right: value };
            ParenExpr { span: DUMMY_SP, expr: held.into() }.into()
        };
        let is_nullish = |value: Expr| -> Expr {
            let null = Lit::Null(Null { span: DUMMY_SP }).into();
            BinExpr { span: DUMMY_SP, op: BinaryOp::EqEq, left: value.into(), right: null }.into()
        };
        let link = || Box::new(identifier(LINK));
        self.uses_link = true;
        match *base {
            OptChainBase::Member(mut member) => {
                *member.obj = self.unchain(*member.obj.take(), ends);
                if optional {
                    ends.push(is_nullish(hold(std::mem::replace(&mut member.obj, link()))));
                }
                member.into()
            }
            OptChainBase::Call(OptCall { callee, args, .. }) => {
                let mut callee = self.unchain(*callee, ends);
                match &mut callee {
                    _ if !optional => {}
                    // A method keeps its `this`.
                    Expr::Member(method) => {
                        let obj = hold(std::mem::replace(&mut method.obj, link())).into();
                        ends.push(is_nullish(MemberExpr { obj, ..method.clone() }.into()));
                    }
                    Expr::SuperProp(_) => ends.push(is_nullish(callee.clone())),
                    value => ends.push(is_nullish(hold(std::mem::replace(value, *link()).into()))),
                }
                CallExpr { span, callee: Callee::Expr(callee.into()), args, ..Default::default() }.into()
            }
        }
    }
}

impl VisitMut for Mender {
    fn visit_mut_expr(&mut self, expr: &mut Expr) {
        let mut ends = vec![];
        let (value, otherwise): (Expr, Box<Expr>) = match expr {
            Expr::OptChain(chain) if is_broken(chain) => {
                (self.unchain(expr.take(), &mut ends), Expr::undefined(DUMMY_SP))
            }
            Expr::Unary(UnaryExpr { op: UnaryOp::Delete, arg, .. })
                if arg.as_opt_chain().is_some_and(is_broken) =>
            {
                **arg = self.unchain(*arg.take(), &mut ends);
                (expr.take(), true.into())
            }
            _ => return expr.visit_mut_children_with(self),
        };
        let chosen = ends.into_iter().rfold(value, |rest, end| {
            CondExpr { span: DUMMY_SP, test: end.into(), cons: otherwise.clone(), alt: rest.into() }.into()
        });
        *expr = ParenExpr { span: DUMMY_SP, expr: chosen.into() }.into();
        expr.visit_mut_children_with(self);
    }

    fn visit_mut_try_stmt(&mut self, statement: &mut TryStmt) {
        let outer = std::mem::replace(&mut self.in_try, true);
        statement.visit_mut_children_with(self);
        self.in_try = outer;
    }

    /// Wraps a value that is returned inside `try` in a sequence, whose parts the rewriter does await.
    fn visit_mut_return_stmt(&mut self, statement: &mut ReturnStmt) {
        statement.visit_mut_children_with(self);
        if let Some(value) = statement.arg.as_mut().filter(|value| self.in_try && !value.is_lit()) {
            **value = sequence(Str::from("").into(), value.take());
        }
    }
}
