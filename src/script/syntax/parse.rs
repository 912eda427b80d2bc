//! Parses text into a JavaScript syntax tree with resolved scopes. Types are stripped here.

use std::ops::Range;

use swc_common::{BytePos, GLOBALS, Mark, Span, Spanned, SyntaxContext, input::StringInput};
use swc_ecma_ast::{Callee, Expr, ModuleExportName, OptCall, OptChainBase, OptChainExpr, Program, Stmt};
use swc_ecma_parser::{EsSyntax, Parser, Syntax, TsSyntax, error::SyntaxError};
use swc_ecma_transforms_base::resolver;
use swc_ecma_visit::{VisitMut, VisitMutWith};

use super::{
    Dialect, Scopes,
    nesting::{self, Limit, MAX_BRACKETS, MAX_DIGITS, MAX_RUN, MAX_TREE_DEPTH},
    typescript,
};
use crate::{
    error::{Error, Result},
    text::{Place, json},
};

/// An upper bound on the bytes of stack that the parser needs for one level of nesting.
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
    parse_as(file, text, Dialect::default())
}

pub fn parse_as(file: &str, text: &str, dialect: Dialect) -> Result<(Program, Scopes)> {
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
        Limit::Digits(at) => Place::new(file, text, at)
            .error(format!("the number has more than {MAX_DIGITS} digits"))
            .with_hint("write it as a string"),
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
        let ambient = ambient_namespaces(&program);
        if language == Language::TypeScript {
            program.visit_mut_with(&mut ContinueChains);
            typescript::lower(&mut program, dialect);
            program.visit_mut_with(&mut ForgetScopes);
        }
        let (global, top) = (Mark::new(), Mark::new());
        program.mutate(resolver(global, top, false));
        let context = |mark| SyntaxContext::empty().apply_mark(mark);
        drop_exports(&mut program, &ambient, context(global));
        if let Some((span, flaw)) = super::early_errors::first(&program, context(global)) {
            return Err(Place::new(file, text, offset(span)).error(flaw).with_hint("fix the syntax"));
        }
        Ok((program, Scopes { top: context(top), global: context(global) }))
    })
}

fn syntax_tree(file: &str, text: &str, language: Language) -> Result<Program> {
    let syntax = match language {
        Language::TypeScript => Syntax::Typescript(TsSyntax { decorators: true, ..Default::default() }),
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
    let place = Place::new(file, text, offset(flaw.span()));
    Err(match text.lines().nth(place.line - 1).and_then(as_javascript) {
        Some((command, form)) => place
            .error(format!("`{command}` is a command of mongosh's prompt, and no JavaScript"))
            .with_hint(format!("in a script, write {form}")),
        None => place.error(flaw.kind().msg()).with_hint("fix the syntax"),
    })
}

/// For a shell command such as `use shop`, returns its first word and the JavaScript call that does the same.
fn as_javascript(line: &str) -> Option<(&str, String)> {
    let statement = line.split([';', '/']).next()?;
    let [command @ ("use" | "show"), name] = statement.split_whitespace().collect::<Vec<_>>()[..] else {
        return None;
    };
    Some((command, format!("{command}('{}')", name.trim_matches(['"', '\'']))))
}

fn is_legal_in_mongosh(flaw: &SyntaxError) -> bool {
    use SyntaxError::{InvalidIdentInStrict, LegacyDecimal, LegacyOctal, TS1085};
    matches!(flaw, LegacyOctal | LegacyDecimal | TS1085 | InvalidIdentInStrict(_))
}

/// The names that `declare namespace` statements introduce.
fn ambient_namespaces(program: &Program) -> Vec<String> {
    let items = program.as_module().into_iter().flat_map(|module| &module.body);
    let namespaces = items.filter_map(|item| item.as_stmt()?.as_decl()?.as_ts_module());
    namespaces.filter(|one| one.declare).filter_map(|one| Some(one.id.as_ident()?.sym.to_string())).collect()
}

/// Removes `export { name }` for a `declare namespace`, since swc strips the namespace but keeps the export.
fn drop_exports(program: &mut Program, names: &[String], undeclared: SyntaxContext) {
    let items = program.as_mut_module().into_iter().flat_map(|module| &mut module.body);
    let lists = items.filter_map(|item| item.as_mut_module_decl()?.as_mut_export_named());
    for list in lists.filter(|list| list.src.is_none()) {
        list.specifiers.retain(|one| match one.as_named().map(|named| &named.orig) {
            Some(ModuleExportName::Ident(name)) => {
                name.ctxt != undeclared || !names.contains(&name.sym.to_string())
            }
            _ => true,
        });
    }
}

/// Continues an optional chain past the `!` of `a?.b!.c`, as TypeScript does. swc ends the chain there.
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
