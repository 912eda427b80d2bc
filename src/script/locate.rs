//! Maps a position in a stack trace, which refers to the text that ran, back to the user's file.
//!
//! The text that ran has passed through miri's wrapper and mongosh's rewriter, which keeps no source map.
//! Both leave names and literals in their order, so the name at the position is found in the file by the
//! names around it. The work is done only after a failure, and costs a successful run nothing.

use std::collections::HashSet;

use swc_common::{Span, Spanned};
use swc_ecma_ast::*;
use swc_ecma_visit::{Visit, VisitWith};

use super::{syntax, with_deep_stack};

/// The names that generated code adds. They are ignored, even where a script uses them too.
const GENERATED: &[&str] = &["err", "sync", "async", "threw", "returned", "undefined", "__module", ""];
/// How many names before and after two positions are compared.
const REACH: usize = 150;
/// The most names in a row that may be skipped because only one of the two texts has them.
const MAX_GAP: usize = 6;

#[derive(Clone)]
struct Landmark {
    word: String,
    at: usize,
}

/// Maps each of `offsets` in `ran` to an offset in `text`, the source of `file`. Generated code maps to
/// `None`.
pub fn offsets_in_source(file: &str, text: &str, ran: &str, offsets: &[usize]) -> Vec<Option<usize>> {
    if ran == text {
        return offsets.iter().copied().map(Some).collect();
    }
    with_deep_stack(|| {
        let (Ok((source, _)), Ok((ran, _))) = (syntax::parse(file, text), syntax::parse("ran.js", ran))
        else {
            return vec![None; offsets.len()];
        };
        let (theirs, mut ours) = (landmarks(&source), landmarks(&ran));
        let known: HashSet<&str> = theirs.iter().map(|mark| mark.word.as_str()).collect();
        ours.retain(|mark| known.contains(mark.word.as_str()));
        let starts: HashSet<usize> = ours.iter().map(|mark| mark.at).collect();
        let find = |offset: &usize| {
            let mut pointer = Pointer { offset: *offset, starts: &starts, found: None };
            ran.visit_with(&mut pointer);
            let at = if starts.contains(offset) { *offset } else { pointer.found? };
            counterpart(&ours, ours.iter().position(|mark| mark.at == at)?, &theirs)
        };
        offsets.iter().map(find).collect()
    })
}

/// The offset of the file's only `throw` of a string or a plain object. Such a value has no stack trace.
pub fn only_bare_throw(file: &str, text: &str) -> Option<usize> {
    struct Throws(Vec<usize>);
    impl Visit for Throws {
        fn visit_throw_stmt(&mut self, statement: &ThrowStmt) {
            let value = statement.arg.unwrap_parens();
            if matches!(value, Expr::Lit(_) | Expr::Tpl(_) | Expr::Bin(_) | Expr::Object(_)) {
                self.0.push(syntax::offset(statement.span));
            }
        }
    }
    let mut throws = Throws(vec![]);
    with_deep_stack(|| syntax::parse(file, text).map(|(program, _)| program.visit_with(&mut throws))).ok()?;
    if let [only] = throws.0[..] { Some(only) } else { None }
}

fn counterpart(ours: &[Landmark], position: usize, theirs: &[Landmark]) -> Option<usize> {
    let word = &ours[position].word;
    let rank = ours[..position].iter().filter(|mark| mark.word == *word).count();
    let candidates = (0..theirs.len()).filter(|at| theirs[*at].word == *word).enumerate();
    let fit = |&(own_rank, at): &(usize, usize)| {
        let after = likeness(ours[position..].iter(), theirs[at..].iter());
        let before = likeness(ours[..position].iter().rev(), theirs[..at].iter().rev());
        (before + after, std::cmp::Reverse(own_rank.abs_diff(rank)))
    };
    candidates.max_by_key(fit).map(|(_, at)| theirs[at].at)
}

/// Scores how well two sequences of names agree from their starts. Shared names add, and skipped ones
/// subtract.
fn likeness<'a>(
    ours: impl Iterator<Item = &'a Landmark>,
    theirs: impl Iterator<Item = &'a Landmark>,
) -> isize {
    let words = |marks: &mut dyn Iterator<Item = &'a Landmark>| -> Vec<&str> {
        marks.take(REACH).map(|mark| mark.word.as_str()).collect()
    };
    let (ours, theirs) = (words(&mut { ours }), words(&mut { theirs }));
    let (mut a, mut b, mut score, mut best) = (0, 0, 0, 0);
    loop {
        let mut gaps = (0..=MAX_GAP).flat_map(|gap| (0..=gap).map(move |skip| (gap - skip, skip)));
        let Some((x, y)) =
            gaps.find(|(x, y)| ours.get(a + x).is_some_and(|word| theirs.get(b + y) == Some(word)))
        else {
            return best;
        };
        (a, b, score) = (a + x + 1, b + y + 1, score + 2 - (x + y) as isize);
        best = best.max(score);
    }
}

fn landmarks(program: &Program) -> Vec<Landmark> {
    let mut landmarks = Landmarks(vec![]);
    program.visit_with(&mut landmarks);
    landmarks.0
}

struct Landmarks(Vec<Landmark>);

impl Landmarks {
    fn note(&mut self, word: &str, span: Span) {
        if !GENERATED.contains(&word) {
            self.0.push(Landmark { word: word.into(), at: syntax::offset(span) });
        }
    }
}

impl Visit for Landmarks {
    fn visit_ident(&mut self, name: &Ident) {
        self.note(&name.sym, name.span);
    }

    fn visit_ident_name(&mut self, name: &IdentName) {
        self.note(&name.sym, name.span);
    }

    fn visit_str(&mut self, text: &Str) {
        self.note(&text.value.to_atom_lossy(), text.span);
    }

    fn visit_number(&mut self, number: &Number) {
        self.note(&number.value.to_string(), number.span);
    }

    fn visit_new_expr(&mut self, new: &NewExpr) {
        self.note("new", new.span);
        new.visit_children_with(self);
    }

    /// A shorthand counts as both key and value, because the rewriter and the wrapper may expand it.
    fn visit_prop(&mut self, property: &Prop) {
        property.as_shorthand().inspect(|name| self.visit_ident(name));
        property.visit_children_with(self);
    }

    /// Visits the parts of the loop in the order in which the rewriter prints them.
    fn visit_for_of_stmt(&mut self, each: &ForOfStmt) {
        each.right.visit_with(self);
        each.left.visit_with(self);
        each.body.visit_with(self);
    }
}

/// Finds the name that stands for the innermost expression at an offset. V8 may point at a bracket.
struct Pointer<'a> {
    offset: usize,
    starts: &'a HashSet<usize>,
    found: Option<usize>,
}

impl Pointer<'_> {
    fn own(&self, span: Span) -> Option<usize> {
        Some(syntax::offset(span)).filter(|at| self.starts.contains(at))
    }

    fn of_member(&self, member: &MemberExpr) -> Option<usize> {
        let named = match &member.prop {
            MemberProp::Computed(key) => self.head(&key.expr),
            name => self.own(name.span()),
        };
        named.or_else(|| self.head(&member.obj))
    }

    fn head(&self, expr: &Expr) -> Option<usize> {
        match expr {
            Expr::Ident(_) | Expr::New(_) | Expr::Lit(Lit::Str(_)) => self.own(expr.span()),
            Expr::Member(member) => self.of_member(member),
            Expr::OptChain(chain) => match &*chain.base {
                OptChainBase::Member(member) => self.of_member(member),
                OptChainBase::Call(call) => self.head(&call.callee),
            },
            Expr::Call(call) => self.head(call.callee.as_expr()?),
            Expr::Paren(ParenExpr { expr, .. }) | Expr::Await(AwaitExpr { arg: expr, .. }) => self.head(expr),
            Expr::Seq(all) => all.exprs.iter().find_map(|part| self.head(part)),
            Expr::Bin(both) => self.head(&both.left).or_else(|| self.head(&both.right)),
            Expr::Assign(assignment) => {
                let target = assignment.left.as_simple().and_then(|target| target.as_member());
                target.and_then(|member| self.of_member(member)).or_else(|| self.head(&assignment.right))
            }
            _ => None,
        }
    }
}

impl Visit for Pointer<'_> {
    fn visit_expr(&mut self, expr: &Expr) {
        if syntax::range(expr.span()).contains(&self.offset) {
            self.found = self.head(expr).or(self.found);
            expr.visit_children_with(self);
        }
    }

    /// For a name that is not defined, V8 may point at its statement.
    fn visit_stmt(&mut self, statement: &Stmt) {
        let range = syntax::range(statement.span());
        if range.start == self.offset {
            self.found = self.starts.iter().copied().filter(|at| range.contains(at)).min();
        }
        statement.visit_children_with(self);
    }

    fn visit_function_body(&mut self, body: &FunctionBody) {
        if syntax::range(body.span).contains(&self.offset) {
            self.found = None;
            body.visit_children_with(self);
        }
    }
}
