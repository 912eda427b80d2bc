//! Plans the `down()` of one script, or refuses it where it would lose data.

use super::PlanBuilder;
use crate::{
    config::OnChange,
    error::{Error, Result},
    model::{Status, stored::Origin},
    plan::{
        Precheck, Reason, ScriptEntry, ScriptStep, StopCheck, Task, background,
        hazards::{stranding, unsafe_revert},
        policy::Asked,
        squash,
    },
};

impl PlanBuilder<'_> {
    pub fn revert(
        &mut self,
        entry: &ScriptEntry,
        then_up: bool,
        reason: impl Into<Reason>,
        asked: Asked,
    ) -> Result<()> {
        if entry.squash.is_some() {
            return Err(squash::revert_refusal(&entry.id));
        }
        match entry.queue_place() {
            Some(place) if !place.has_begun => {
                self.push(entry, Task::Forget, "it was only queued");
                return Ok(());
            }
            Some(_) if asked != Asked::ByName => return Err(background::half_done_refusal(&entry.id)),
            Some(_) => self.warnings.push(format!(
                "{} is half done, so its down() also meets documents that up() has not reached",
                entry.id
            )),
            None => {}
        }
        let (id, script) = (&entry.id, entry.script_for_down()?);
        // This checkout is older than the squash, and the records of what it replaced stay.
        if !script.replaces.is_empty() {
            self.push(entry, Task::Forget, reason);
            return Ok(());
        }
        let ways_on = match (then_up, id.as_arguments()) {
            (true, names) => format!(
                "keep the data and store the edit with `miri patch accept {names}`, or insist with `miri patch apply {names}`"
            ),
            (false, names) => format!(
                "keep the data and forget the patch with `miri patch remove --no-exec {names}`, or insist without `--no-exec`"
            ),
        };
        let verb = if then_up { "is Changed, and cannot be reverted" } else { "cannot be reverted" };
        let refused = Error::input(format!("{id} {verb}"))
            .explained_by("refused")
            .with_field("group", &id.group)
            .with_field("name", &id.name);
        let refusal = |why: &str| refused.clone().because(why);
        if let Some(dependent) =
            self.history.dependent(id).filter(|_| entry.applied.is_some() && !entry.is_half_reverted())
        {
            let accept = if then_up {
                format!(", or store the edit with `miri patch accept {}`", id.as_arguments())
            } else {
                String::new()
            };
            return Err(refusal(&format!("{dependent} depends on it, and stays applied"))
                .with_hint(format!("revert that one first{accept}")));
        }
        let is_irreversible = entry.local.iter().chain([script]).any(|script| script.irreversible);
        let mut dangers = unsafe_revert::taken_by_later_patches(&self.history, id);
        dangers.extend(unsafe_revert::pending_reuse(&self.history, id).filter(|_| then_up));
        let is_refused = !dangers.is_empty() && asked != Asked::ByName;
        if is_irreversible && script.footprints.down.writes().next().is_some() {
            dangers.push("it is irreversible, so its down() does not bring the data back".into());
        } else if is_irreversible {
            self.warnings
                .push(format!("{id} is irreversible: its record goes, and the data stays as up() left it"));
        }
        if is_refused || (asked == Asked::Implicitly && !dangers.is_empty()) {
            return Err(refusal(&dangers.remove(0)).with_details(dangers).with_hint(ways_on));
        }
        if then_up && asked == Asked::Implicitly && self.input.on_change == OnChange::Refuse {
            return Err(refusal(r#"`onChange` is "refuse" here"#).with_hint(ways_on));
        }
        let is_tried =
            asked != Asked::ByName && (then_up || script.footprints.down.writes().next().is_some());
        let later = if is_tried { unsafe_revert::later_writers_to_try(&self.history, id) } else { vec![] };
        let pending = if is_tried && then_up {
            unsafe_revert::pending_on_its_fields(&self.history, id)
        } else {
            vec![]
        };
        let replaces_values =
            is_tried && entry.unfinished.is_none() && unsafe_revert::may_replace_values(script);
        let precheck = (!later.is_empty() || !pending.is_empty() || replaces_values).then(|| {
            let names = later.iter().map(|later| &later.id).chain(pending.iter().map(|script| &script.id));
            let names: Vec<String> = names.take(3).map(ToString::to_string).collect();
            let detail = match names.is_empty() {
                true => "its test() still counts documents; let the applied up() migrate them first, \
                         or have down() leave them out"
                    .into(),
                false => format!("it lies beneath {}", names.join(", ")),
            };
            let refusal = refused.clone().with_detail(detail).with_hint(&ways_on);
            Box::new(Precheck::CanBeRedone {
                later: later.into_iter().map(|later| later.up).collect(),
                pending,
                refusal,
            })
        });
        if entry
            .record()
            .is_some_and(|record| matches!(record.origin(), Origin::NotNeeded | Origin::Baseline))
            && entry.unfinished.is_none()
        {
            dangers.push("its up() never ran here, so down() works on data that was there before it".into());
        }
        for (later, fields) in unsafe_revert::overwriters(&self.history, id) {
            let is_edited = |other: &ScriptEntry| {
                other.id == *later
                    && other.status() == Status::Changed
                    && other.record().is_some_and(|record| record.origin() == Origin::Ran)
            };
            // The later patch's `down()` would run on what this patch's new `up()` has written.
            if then_up && asked == Asked::Implicitly && self.input.entries.iter().any(is_edited) {
                return Err(refusal(&format!("{later} wrote {fields} after it, and is Changed too"))
                    .with_hint(format!(
                        "revert the later ones first, with `miri rollback --to {id}`; or {ways_on}"
                    )));
            }
            dangers.push(format!("{later} wrote {fields} after it, and will not run again"));
        }
        self.warnings
            .extend(dangers.into_iter().map(|danger| format!("{id} will be reverted, although {danger}")));
        let spares_stranded =
            then_up && asked == Asked::Implicitly && stranding::may_strand(&self.history, id, true);
        let step = ScriptStep::new(id, Task::Revert { script: script.clone(), then_up }, reason);
        let stop_checks = Vec::from_iter(spares_stranded.then_some(StopCheck::Stranding));
        self.push_step(entry, ScriptStep { precheck, stop_checks, ..step });
        Ok(())
    }
}
