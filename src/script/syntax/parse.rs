//! Text to a JavaScript syntax tree with resolved scopes. Types are stripped here.

use std::ops::Range;

use swc_common::{BytePos, GLOBALS, Mark, Span, Spanned, SyntaxContext, input::StringInput};
use swc_ecma_ast::{Callee, Expr, OptCall, OptChainBase, OptChainExpr, Program, Stmt};
use swc_ecma_parser::{EsSyntax, Parser, Syntax, TsSyntax, error::SyntaxError};
use swc_ecma_transforms_base::{fixer::fixer, resolver};
use swc_ecma_transforms_typescript::strip;
use swc_ecma_visit::{VisitMut, VisitMutWith};

use super::{
    nesting::{self, Limit, MAX_BRACKETS, MAX_RUN, MAX_TREE_DEPTH},
    tree::Scopes,
};
use crate::{
    error::{Error, Result},
    text::{Place, json},
};

/// Above the frames that one level of the parser takes.
const STACK_PER_LEVEL: usize = if cfg!(debug_assertions) { 32 << 10 } else { 8 << 10 };

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Language {
    JavaScript,
    TypeScript,
    Json,
}

impl Language {
    pub fn of(path: &str) -> Self {
        match path.rsplit('.').next().unwrap_or_default().to_lowercase().as_str() {
            "ts" | "mts" | "cts" => Self::TypeScript,
            "json" => Self::Json,
            _ => Self::JavaScript,
        }
    }
}

/// The byte offset of a span's start. swc counts from 1.
pub fn offset(span: Span) -> usize {
    span.lo.0.saturating_sub(1) as usize
}

/// The bytes that a span covers.
pub fn range(span: Span) -> Range<usize> {
    offset(span)..span.hi.0.saturating_sub(1) as usize
}

/// `file` names the text in errors, and its extension gives the language.
pub fn parse(file: &str, text: &str) -> Result<(Program, Scopes)> {
    let language = Language::of(file);
    if language == Language::Json {
        let module = format!("module.exports = {}", json::parse(file, text)?);
        return parse(&format!("{file}.js"), &module);
    }
    let too_deep = |at: usize| -> Error {
        Place::new(file, text, at).error("the code is nested too deeply").with_hint(format!(
            "the limits are {MAX_BRACKETS} open brackets and {MAX_TREE_DEPTH} levels; split the expression"
        ))
    };
    let passed = |limit: Limit| match limit {
        Limit::Brackets(at) => too_deep(at),
        Limit::Run(at) => Place::new(file, text, at)
            .error(format!("more than {MAX_RUN} words and operators stand without a comma or semicolon"))
            .with_hint("end the statements with semicolons, or split the expression"),
    };
    let stack = (nesting::bound(text).map_err(passed)? * STACK_PER_LEVEL).max(1 << 20);
    let mut program = stacker::maybe_grow(stack, stack + (1 << 20), || {
        let program = syntax_tree(file, text, language)?;
        nesting::too_deep(&program).map_or(Ok(program), |span| Err(too_deep(offset(span))))
    })?;
    GLOBALS.set(&Default::default(), || {
        if language == Language::TypeScript {
            let (global, top) = (Mark::new(), Mark::new());
            program.visit_mut_with(&mut ContinueChains);
            // No hygiene pass: it would rename a variable of `up` for a name that `down` uses.
            program.mutate((resolver(global, top, true), strip(global, top), fixer(None)));
            program.visit_mut_with(&mut ForgetScopes);
        }
        let (global, top) = (Mark::new(), Mark::new());
        program.mutate(resolver(global, top, false));
        let context = |mark| SyntaxContext::empty().apply_mark(mark);
        if let Some((span, flaw)) = super::early_errors::first(&program, context(global)) {
            return Err(Place::new(file, text, offset(span)).error(flaw).with_hint("fix the syntax"));
        }
        Ok((program, Scopes { top: context(top), global: context(global) }))
    })
}

fn syntax_tree(file: &str, text: &str, language: Language) -> Result<Program> {
    let syntax = match language {
        Language::TypeScript => Syntax::Typescript(TsSyntax::default()),
        _ => Syntax::Es(EsSyntax {
            import_attributes: true,
            allow_return_outside_function: true,
            ..Default::default()
        }),
    };
    let input = StringInput::new(text, BytePos(1), BytePos(1 + text.len() as u32));
    let mut parser = Parser::new(syntax, input, None);
    let parsed = parser.parse_program();
    // `export` turns on strict syntax, but a patch is mongosh code, where `new Date(2020, 01, 01)` is fine.
    let first = parsed.as_ref().ok().and_then(|program| match program {
        Program::Module(module) => module.body.first()?.as_stmt(),
        Program::Script(script) => script.body.first(),
    });
    let is_strict = first.is_some_and(Stmt::is_use_strict);
    let mut flaws =
        parser.take_errors().into_iter().filter(|flaw| is_strict || !is_legal_in_mongosh(flaw.kind()));
    let flaw = match (flaws.next(), parsed) {
        (None, Ok(program)) => return Ok(program),
        (Some(flaw), _) | (None, Err(flaw)) => flaw,
    };
    Err(Place::new(file, text, offset(flaw.span())).error(flaw.kind().msg()).with_hint("fix the syntax"))
}

fn is_legal_in_mongosh(flaw: &SyntaxError) -> bool {
    use SyntaxError::{InvalidIdentInStrict, LegacyDecimal, LegacyOctal, TS1085};
    matches!(flaw, LegacyOctal | LegacyDecimal | TS1085 | InvalidIdentInStrict(_))
}

/// swc ends the optional chain at the `!` of `a?.b!.c`, where TypeScript goes on with it.
struct ContinueChains;

impl VisitMut for ContinueChains {
    fn visit_mut_expr(&mut self, expr: &mut Expr) {
        expr.visit_mut_children_with(self);
        let is_chain =
            |inner: &Expr| inner.as_ts_non_null().map_or(inner, |asserted| &asserted.expr).is_opt_chain();
        let base = match &*expr {
            Expr::Member(member) if is_chain(&member.obj) => OptChainBase::Member(member.clone()),
            Expr::Call(call) => match &call.callee {
                Callee::Expr(callee) if is_chain(callee) => OptChainBase::Call(OptCall {
                    span: call.span,
                    callee: callee.clone(),
                    args: call.args.clone(),
                    ..Default::default()
                }),
                _ => return,
            },
            _ => return,
        };
        *expr = OptChainExpr { span: expr.span(), optional: false, base: Box::new(base) }.into();
    }
}

struct ForgetScopes;

impl VisitMut for ForgetScopes {
    fn visit_mut_syntax_context(&mut self, context: &mut SyntaxContext) {
        *context = SyntaxContext::empty();
    }
}

/// Runs `work` with stack enough to walk a tree of the greatest allowed depth.
pub fn with_deep_stack<T>(work: impl FnOnce() -> T) -> T {
    stacker::maybe_grow(32 << 20, 64 << 20, work)
}
