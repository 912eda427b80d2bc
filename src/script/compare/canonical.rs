//! Erases from a tree everything that a formatter may change.

use std::fmt::Debug;

use swc_common::{DUMMY_SP, Span, SyntaxContext, util::take::Take};
use swc_ecma_ast::*;
use swc_ecma_visit::{Visit, VisitMut, VisitMutWith, VisitWith};

/// A text that is equal for two nodes exactly if they are the same code. It is never stored, so it
/// may differ between releases.
pub fn form<N: VisitMutWith<Canonical> + Debug>(mut node: N) -> String {
    node.visit_mut_with(&mut Canonical);
    format!("{node:?}")
}

/// The canonical form of a top-level value. A function's own name is left out.
pub fn value_form(value: Expr) -> String {
    match value {
        Expr::Fn(FnExpr { function, .. }) => form(as_arrow(FnExpr { ident: None, function })),
        other => form(other),
    }
}

/// Rewrites a function as an arrow, unless it is a generator or uses `this`, `arguments` or its own name.
pub fn as_arrow(declared: FnExpr) -> Expr {
    let mut binds = BindsThis {
        own_name: declared.ident.as_ref().map(Ident::to_id),
        found: declared.function.is_generator,
    };
    declared.function.visit_children_with(&mut binds);
    if binds.found {
        return declared.into();
    }
    let Function { params, body, is_async, .. } = *declared.function;
    let body = body.unwrap_or(FunctionBody { span: DUMMY_SP, stmts: vec![] });
    let (params, body) =
        (params.into_iter().map(|parameter| parameter.pat).collect(), ArrowFunctionBody::FunctionBody(body));
    ArrowExpr { params, body: body.into(), is_async, ..Default::default() }.into()
}

struct BindsThis {
    own_name: Option<Id>,
    found: bool,
}

impl Visit for BindsThis {
    fn visit_this_expr(&mut self, _: &ThisExpr) {
        self.found = true;
    }

    fn visit_ident(&mut self, name: &Ident) {
        self.found |= name.sym == "arguments" || self.own_name == Some(name.to_id());
    }

    /// An inner function has its own `this`, but it may still mention the outer function by name.
    fn visit_function(&mut self, inner: &Function) {
        let mut names = MentionFinder(self.own_name.clone(), false);
        inner.visit_with(&mut names);
        self.found |= names.1;
    }
}

struct MentionFinder(Option<Id>, bool);

impl Visit for MentionFinder {
    fn visit_ident(&mut self, name: &Ident) {
        self.1 |= self.0 == Some(name.to_id());
    }
}

/// The visitor that normalizes a tree for `form`.
pub struct Canonical;

impl VisitMut for Canonical {
    fn visit_mut_span(&mut self, span: &mut Span) {
        *span = DUMMY_SP;
    }

    fn visit_mut_syntax_context(&mut self, context: &mut SyntaxContext) {
        *context = SyntaxContext::empty();
    }

    fn visit_mut_lit(&mut self, literal: &mut Lit) {
        literal.visit_mut_children_with(self);
        match literal {
            Lit::Str(Str { raw, .. }) | Lit::Num(Number { raw, .. }) | Lit::BigInt(BigInt { raw, .. }) => {
                *raw = None
            }
            Lit::Regex(regex) => {
                let mut flags: Vec<char> = regex.flags.chars().collect();
                flags.sort_unstable();
                regex.flags = String::from_iter(flags).into();
            }
            _ => {}
        }
    }

    fn visit_mut_expr(&mut self, expr: &mut Expr) {
        expr.visit_mut_children_with(self);
        match expr {
            Expr::Paren(parenthesised) => *expr = *parenthesised.expr.take(),
            Expr::New(new) => drop(new.args.get_or_insert_default()),
            Expr::Tpl(template) => {
                template.quasis.iter_mut().for_each(|part| part.raw = Default::default());
                if let [TplElement { cooked: Some(text), .. }] = template.quasis.as_slice() {
                    *expr = Expr::Lit(Lit::Str(Str { span: DUMMY_SP, value: text.clone(), raw: None }));
                }
            }
            Expr::Bin(binary) => lean_left(binary),
            Expr::Seq(sequence) => {
                let flat =
                    |part: Box<Expr>| if let Expr::Seq(inner) = *part { inner.exprs } else { vec![part] };
                sequence.exprs = sequence.exprs.drain(..).flat_map(flat).collect();
            }
            Expr::Call(call)
                if call
                    .callee
                    .as_expr()
                    .and_then(|callee| callee.as_ident())
                    .is_some_and(|callee| callee.sym == "require") =>
            {
                if let Some(Expr::Lit(Lit::Str(name))) = call.args.first_mut().map(|first| &mut *first.expr) {
                    name.value = name.value.to_atom_lossy().trim_start_matches("node:").into();
                }
            }
            _ => {}
        }
    }

    fn visit_mut_simple_assign_target(&mut self, target: &mut SimpleAssignTarget) {
        target.visit_mut_children_with(self);
        if let Some(inner) = target.as_paren().and_then(|paren| paren.expr.clone().try_into().ok()) {
            *target = inner;
        }
    }

    fn visit_mut_prop_name(&mut self, key: &mut PropName) {
        key.visit_mut_children_with(self);
        let value = match key {
            PropName::Ident(name) => name.sym.clone().into(),
            PropName::Str(name) => name.value.clone(),
            PropName::Num(number) => number.value.to_string().into(),
            _ => return,
        };
        *key = PropName::Str(Str { span: DUMMY_SP, value, raw: None });
    }

    fn visit_mut_member_prop(&mut self, member: &mut MemberProp) {
        member.visit_mut_children_with(self);
        if let Some(name) =
            member.as_computed().and_then(|computed| computed.expr.as_lit()?.as_str()?.value.as_atom())
        {
            *member = MemberProp::Ident(name.clone().into());
        }
    }

    fn visit_mut_var_declarator(&mut self, declarator: &mut VarDeclarator) {
        declarator.definite = false;
        declarator.visit_mut_children_with(self);
    }

    fn visit_mut_object_pat_prop(&mut self, property: &mut ObjectPatProp) {
        if let ObjectPatProp::Assign(AssignPatProp { key, value: None, .. }) = property {
            *property = ObjectPatProp::KeyValue(KeyValuePatProp {
                key: key.id.clone().into(),
                value: Box::new(key.clone().into()),
            });
        }
        property.visit_mut_children_with(self);
    }

    fn visit_mut_prop(&mut self, property: &mut Prop) {
        if let Prop::Shorthand(name) = property {
            *property = Prop::KeyValue(KeyValueProp { key: name.clone().into(), value: name.clone().into() });
        }
        property.visit_mut_children_with(self);
    }

    fn visit_mut_arrow_function_body(&mut self, body: &mut ArrowFunctionBody) {
        if let ArrowFunctionBody::Expr(value) = body {
            let returned = Stmt::Return(ReturnStmt { span: DUMMY_SP, arg: Some(value.take()) });
            *body = ArrowFunctionBody::FunctionBody(FunctionBody { span: DUMMY_SP, stmts: vec![returned] });
        }
        body.visit_mut_children_with(self);
    }

    fn visit_mut_stmt(&mut self, statement: &mut Stmt) {
        statement.visit_mut_children_with(self);
        // Braces around one statement are dropped. The tree still tells to which `if` an `else` belongs.
        if let Stmt::Block(block) = statement {
            match block.stmts.as_mut_slice() {
                [] => *statement = Stmt::Empty(EmptyStmt { span: DUMMY_SP }),
                [only] if !only.is_decl() => *statement = only.take(),
                _ => {}
            }
        }
    }

    fn visit_mut_stmts(&mut self, statements: &mut Vec<Stmt>) {
        statements.visit_mut_children_with(self);
        let flat = |statement: Stmt| match statement {
            Stmt::Empty(_) => vec![],
            Stmt::Block(block) if !block.stmts.iter().any(Stmt::is_decl) => block.stmts,
            other => vec![other],
        };
        *statements = statements.drain(..).flat_map(flat).collect();
    }

    fn visit_mut_class_members(&mut self, members: &mut Vec<ClassMember>) {
        members.visit_mut_children_with(self);
        // A field without a value is what remains of `name: Type;` once the types are stripped.
        members.retain(|member| {
            !member.is_empty() && member.as_class_prop().is_none_or(|field| field.value.is_some())
        });
    }
}

/// Rewrites `a && (b && c)` as `a && b && c`, because Prettier drops those parentheses.
fn lean_left(binary: &mut BinExpr) {
    if !matches!(binary.op, BinaryOp::LogicalAnd | BinaryOp::LogicalOr | BinaryOp::NullishCoalescing) {
        return;
    }
    let op = binary.op;
    if let Some(right) = binary.right.as_mut_bin().filter(|right| right.op == op) {
        let mut left = BinExpr { span: DUMMY_SP, op, left: binary.left.take(), right: right.left.take() };
        lean_left(&mut left);
        binary.right = right.right.take();
        *binary.left = Expr::Bin(left);
    }
}
