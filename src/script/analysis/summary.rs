//! Builds a `Script` from the settings that the file exports, such as `description`, without running it.

use std::sync::Arc;

use swc_ecma_ast::{Expr, Lit};

use super::hints;
use crate::model::footprint::LazyFootprints;
use crate::{
    model::{Kind, ScriptId},
    script::{
        Bundle, Code, Mistyped, Script, draft,
        exports::amount,
        source::PaceLimits,
        syntax::{plain_strings, string_value},
    },
};

pub fn summarize(code: &Code<'_>, id: &ScriptId, bundle: Arc<Bundle>, footprints: LazyFootprints) -> Script {
    let flag = |name| match &*code.value(name)?.expr {
        Expr::Lit(Lit::Bool(flag)) => Some(flag.value),
        _ => None,
    };
    let is_true = |name| flag(name) == Some(true);
    let number = |name| amount(&code.value(name)?.expr);
    let names = |name| code.value(name).and_then(|value| plain_strings(&value.expr));
    Script {
        id: id.clone(),
        hash: bundle.hash(),
        description: code.value("description").and_then(|value| string_value(&value.expr)),
        idempotent: is_true("idempotent"),
        irreversible: is_true("irreversible"),
        retired: is_true("retired"),
        supersedes: names("supersedes"),
        depends_on: names("dependsOn").unwrap_or_default(),
        replaces: names("replaces").unwrap_or_default(),
        environments: names("environments"),
        may_keep_images: flag("undo") != Some(false),
        hints: hints::all_in(code),
        is_transactional: is_true("transaction"),
        after_deploy: flag("afterDeploy"),
        background: (is_true("background") && id.kind() == Kind::Patch)
            .then(|| PaceLimits { max_rate: number("maxRate"), max_lag_seconds: number("maxLagSeconds") }),
        footprints,
        draft: draft::is_unedited(&bundle.files[0].text),
        has_down: code.value("down").is_some()
            || (id.kind() == Kind::Driver && code.modules[0].has_computed_exports()),
        mistyped: Mistyped::all_in(code),
        bundle,
    }
}
