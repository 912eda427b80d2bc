//! Limits on nesting. The parser recurses, so its stack is sized from a scan of the bytes, and the
//! tree's exact depth is checked before anything else walks it.

use swc_common::{Span, Spanned};
use swc_ecma_ast::{Expr, Pat, Program, Stmt, TsType};
use swc_ecma_visit::{Visit, VisitWith};

pub const MAX_BRACKETS: usize = 200;
pub const MAX_TREE_DEPTH: usize = 1000;
pub const MAX_RUN: usize = 50_000;
/// Reading a BigInt takes time that grows with the square of its length.
pub const MAX_DIGITS: usize = 10_000;

/// The limit that a text exceeds, with the offset at which it does.
pub enum Limit {
    Brackets(usize),
    Run(usize),
    Digits(usize),
}

/// An upper bound on how deep the parser can go.
///
/// Each level takes a bracket, an operator or a word, and a `,` or `;` closes the levels since the
/// last bracket, unless `else` follows.
pub fn bound(text: &str) -> Result<usize, Limit> {
    let bytes = text.as_bytes();
    let mut open: Vec<(u8, usize)> = vec![];
    let (mut run, mut deepest, mut at, mut previous) = (0, 0, 0, b';');
    while let Some(&byte) = bytes.get(at) {
        let floor = open.last().map_or(0, |(_, run)| *run);
        let rest = &bytes[at + 1..];
        let in_template = open.last().is_some_and(|(bracket, _)| *bracket == b'`');
        at += 1;
        match byte {
            b'\\' => at += 1,
            b'`' if in_template => drop(open.pop()),
            b'$' if in_template && rest.first() == Some(&b'{') => {
                at += 1;
                open.push((b'{', run));
            }
            _ if in_template || byte.is_ascii_whitespace() => continue,
            b'/' if rest.first() == Some(&b'/') => {
                at += rest.iter().position(|&next| next == b'\n').unwrap_or(rest.len());
                continue;
            }
            b'/' if rest.first() == Some(&b'*') => {
                at += rest[1..].windows(2).position(|pair| pair == b"*/").map_or(rest.len(), |end| end + 3);
                continue;
            }
            b'/' if b"(,=:[!&|?{;>".contains(&previous) => at += quoted_length(rest, byte),
            b'\'' | b'"' => at += quoted_length(rest, byte),
            b'(' | b'[' | b'{' | b'`' => {
                run += 1;
                open.push((byte, run));
            }
            b')' | b']' | b'}' => run = open.pop().map_or(run, |(_, run)| run),
            b';' if rest.trim_ascii_start().starts_with(b"else") => {}
            b',' | b';' => run = floor,
            _ if is_word(byte) => {
                let length = rest.iter().take_while(|&&next| is_word(next)).count();
                if byte.is_ascii_digit() && length > MAX_DIGITS {
                    return Err(Limit::Digits(at - 1));
                }
                at += length;
                run += 1;
            }
            _ => run += 1,
        }
        previous = byte;
        deepest = deepest.max(run);
        if open.len() > MAX_BRACKETS {
            return Err(Limit::Brackets(at - 1));
        }
        if run > MAX_RUN {
            return Err(Limit::Run(at - 1));
        }
    }
    Ok(deepest)
}

fn is_word(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || matches!(byte, b'_' | b'$' | 0x80..)
}

/// The length of a quoted text, including the closing quote. It is 0 if the line has no closing quote, since
/// the opening character then started no string.
fn quoted_length(rest: &[u8], quote: u8) -> usize {
    let mut at = 0;
    while let Some(&byte) = rest.get(at).filter(|&&byte| byte != b'\n') {
        at += if byte == b'\\' { 2 } else { 1 };
        if byte == quote {
            return at;
        }
    }
    0
}

/// Where the tree first gets deeper than the limit.
pub fn too_deep(program: &Program) -> Option<Span> {
    let mut gauge = Gauge::default();
    program.visit_with(&mut gauge);
    gauge.passed
}

#[derive(Default)]
struct Gauge {
    depth: usize,
    passed: Option<Span>,
}

impl Gauge {
    fn descend<N: VisitWith<Self> + Spanned>(&mut self, node: &N) {
        if self.depth >= MAX_TREE_DEPTH {
            self.passed.get_or_insert(node.span());
            return;
        }
        self.depth += 1;
        node.visit_children_with(self);
        self.depth -= 1;
    }
}

impl Visit for Gauge {
    fn visit_expr(&mut self, node: &Expr) {
        self.descend(node);
    }

    fn visit_stmt(&mut self, node: &Stmt) {
        self.descend(node);
    }

    fn visit_pat(&mut self, node: &Pat) {
        self.descend(node);
    }

    fn visit_ts_type(&mut self, node: &TsType) {
        self.descend(node);
    }
}
