//! The text that `patch diff` compares.

use super::fingerprint::form;
use crate::{
    error::Result,
    model::ScriptId,
    script::{
        Analyzer, Code, Export, Role, Script,
        analysis::{Grain, Spot},
        syntax::{self, Language},
    },
};

/// The source of everything that an export reaches, followed by the export's own source.
pub fn listing(analyzer: &Analyzer, script: &Script, export: Export) -> Result<String> {
    analyzer.with_grain(&script.bundle, Grain::Whole, |code| list(code, &script.id, export))
}

fn list(code: &Code<'_>, id: &ScriptId, export: Export) -> String {
    let value = code.value(export.name()).filter(|_| id.kind().is_versioned());
    let via = value.map(|value| value.via).unwrap_or_default();
    let reached =
        if id.kind().is_versioned() { code.reached_by(export) } else { code.reach(&code.spots(0, |_| true)) };
    let shown = reached.iter().copied().filter(|spot| {
        !via.contains(spot)
            && form(code, *spot, &reached).is_some()
            && (id.kind().is_versioned() || spot.0 > 0)
    });
    let mut parts: Vec<&str> =
        shown.filter_map(|spot| source(code, spot)).chain(code.body(id, export)).collect();
    parts.dedup();
    parts.into_iter().flat_map(|part| [part.trim_end(), "\n"]).collect()
}

fn source<'a>(code: &'a Code<'_>, spot: Spot) -> Option<&'a str> {
    let (file, span) = (&code.bundle.files[spot.0], code.item(spot).span);
    match &code.item(spot).role {
        _ if Language::of(&file.path) == Language::Json => Some(&file.text),
        // The span covers only the specifier, so the start of the statement is searched for before it.
        Role::Import { by_require: false, .. } => {
            let before = file.text.get(..syntax::range(span).end)?;
            Some(&before[["import", "export"].iter().filter_map(|word| before.rfind(word)).max()?..])
        }
        _ => code.text(spot.0, span),
    }
}
