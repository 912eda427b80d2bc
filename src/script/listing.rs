//! The text that `patch diff` compares.

use super::{
    Analyzer, Code, Export, Role, Script,
    code::Spot,
    module::Grain,
    parse::{self, Language},
};
use crate::{error::Result, project::ScriptId};

impl Analyzer {
    /// An export's source after that of all it reaches.
    pub fn listing(&self, script: &Script, export: Export) -> Result<String> {
        self.with_grain(&script.bundle, Grain::Whole, |code| code.listing(&script.id, export))
    }
}

impl Code<'_> {
    fn listing(&self, id: &ScriptId, export: Export) -> String {
        let value = self.value(export.name()).filter(|_| id.kind().is_versioned());
        let via = value.map(|value| value.via).unwrap_or_default();
        let reached = if id.kind().is_versioned() {
            self.reached_by(export)
        } else {
            self.reach(&self.spots(0, |_| true))
        };
        let shown = reached.iter().copied().filter(|spot| {
            !via.contains(spot)
                && self.form(*spot, &reached).is_some()
                && (id.kind().is_versioned() || spot.0 > 0)
        });
        let mut parts: Vec<&str> =
            shown.filter_map(|spot| self.source(spot)).chain(self.body(id, export)).collect();
        parts.dedup();
        parts.into_iter().flat_map(|part| [part.trim_end(), "\n"]).collect()
    }

    fn source(&self, spot: Spot) -> Option<&str> {
        let (file, span) = (&self.bundle.files[spot.0], self.item(spot).span);
        match &self.item(spot).role {
            _ if Language::of(&file.path) == Language::Json => Some(&file.text),
            // The span is the specifier's, and the names stand before it.
            Role::Import { by_require: false, .. } => {
                let before = file.text.get(..parse::range(span).end)?;
                Some(&before[["import", "export"].iter().filter_map(|word| before.rfind(word)).max()?..])
            }
            _ => self.text(spot.0, span),
        }
    }
}
