//! Consent to one kind of destructive step, given beforehand with `--agree`.

use std::str::FromStr;

use crate::event::{Action, Step, Subject};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum DestructiveKind {
    Down,
    DropIndex,
    DeleteDocuments,
}

const NAMES: [(DestructiveKind, &str); 3] = [
    (DestructiveKind::Down, "down"),
    (DestructiveKind::DropIndex, "drop-index"),
    (DestructiveKind::DeleteDocuments, "delete-documents"),
];

/// One value of `--agree`, which allows a kind of destructive step.
#[derive(Debug, Clone)]
pub struct Agreement {
    hazard: DestructiveKind,
    /// The group or collection, or the one patch or index, that the agreement is limited to. `None` allows
    /// all.
    target: Option<String>,
}

impl FromStr for Agreement {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (name, target) =
            text.split_once(':').map_or((text, None), |(name, target)| (name, Some(target.into())));
        match NAMES.iter().find(|(_, known)| *known == name.trim()) {
            Some((hazard, _)) => Ok(Self { hazard: *hazard, target }),
            None => Err(format!("the kinds are {}", NAMES.map(|(_, name)| name).join(", "))),
        }
    }
}

impl Agreement {
    fn is_about(&self, step: &Step) -> bool {
        let separator = if step.subject == Subject::Script { '/' } else { '.' };
        let stem =
            step.name.rsplit_once('.').filter(|_| step.subject == Subject::Script).map(|(stem, _)| stem);
        let is_named = |target: &String| {
            let name = target.strip_prefix(&step.group).and_then(|rest| rest.strip_prefix(separator));
            *target == step.group || name.is_some_and(|name| name == step.name || Some(name) == stem)
        };
        self.target.as_ref().is_none_or(is_named)
    }
}

/// The kinds of agreement that the step needs. The list is empty for a step that only `--yes` allows.
fn hazards_of(step: &Step) -> Vec<DestructiveKind> {
    let by_action = match (step.subject, step.action) {
        (Subject::Script, Action::Revert) => Some(DestructiveKind::Down),
        (Subject::Index | Subject::SearchIndex, Action::Drop | Action::Replace) => {
            Some(DestructiveKind::DropIndex)
        }
        _ => None,
    };
    by_action.into_iter().chain(step.deletes_documents.then_some(DestructiveKind::DeleteDocuments)).collect()
}

pub fn cover(agreements: &[Agreement], step: &Step) -> bool {
    let is_agreed =
        |hazard: &DestructiveKind| agreements.iter().any(|one| one.hazard == *hazard && one.is_about(step));
    let hazards = hazards_of(step);
    !hazards.is_empty() && hazards.iter().all(is_agreed)
}

/// The value of `--agree` that covers these steps, if one does.
pub fn needed_for(steps: &[&Step]) -> Option<String> {
    let each: Vec<Vec<DestructiveKind>> = steps.iter().map(|step| hazards_of(step)).collect();
    let needed = NAMES.iter().filter(|(hazard, _)| each.iter().any(|own| own.contains(hazard)));
    (!each.iter().any(Vec::is_empty)).then(|| needed.map(|(_, name)| *name).collect::<Vec<_>>().join(","))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn covers(words: &str, step: &Step) -> bool {
        cover(&words.split(',').map(|word| word.parse().unwrap()).collect::<Vec<_>>(), step)
    }

    #[test]
    fn an_agreement_covers_its_own_kind_and_target_alone() {
        let revert = Step::new(Subject::Script, "v1", "01-name.js", Action::Revert, "");
        let drop = Step::new(Subject::Index, "users", "email_1", Action::Drop, "");
        for words in ["down", "down:v1", "down:v1/01-name", "drop-index,down:v1/01-name.js"] {
            assert!(covers(words, &revert), "{words}");
        }
        for words in ["drop-index", "down:v1/01", "down:v", "down:"] {
            assert!(!covers(words, &revert), "{words}");
        }
        assert!(covers("drop-index:users.email_1", &drop) && !covers("down,drop-index:users.name_1", &drop));
        assert!(!covers("down,drop-index", &Step { action: Action::Undo, ..revert }));
    }

    #[test]
    fn a_step_with_two_hazards_needs_both() {
        let step =
            Step { deletes_documents: true, ..Step::new(Subject::Index, "log", "at_1", Action::Replace, "") };
        assert!(!covers("drop-index", &step));
        assert_eq!(needed_for(&[&step]).as_deref(), Some("drop-index,delete-documents"));
        assert!(covers("drop-index,delete-documents", &step));
    }
}
