//! Code that mongosh's async rewriter gets wrong, in the plain scripts that miri runs unchanged.

use swc_ecma_visit::VisitWith;

use super::{LintFinding, all_items};
use crate::script::{
    Code,
    emit::{global_scope::runs_globally, traps::Traps},
};

pub fn check(code: &Code<'_>) -> Vec<LintFinding> {
    let mut traps = Traps::default();
    if runs_globally(code) {
        all_items(code).filter_map(|(_, role)| role.node()).for_each(|node| node.visit_with(&mut traps));
    }
    let returns = traps.returns.into_iter().map(|span| LintFinding {
        code: "try-return",
        place: code.place(0, span),
        message: "mongosh leaves the `try` before this call ends, so its failure is not caught".into(),
        remedy: "put the result in a variable, and return that",
    });
    let chains = traps.chains.into_iter().map(|span| LintFinding {
        code: "optional-chain",
        place: code.place(0, span),
        message: "mongosh ends this chain at each link, so it can throw or lose `this`".into(),
        remedy: "write `a?.b?.c` for fields, and test with `if` or `&&` before a call",
    });
    returns.chain(chains).collect()
}
