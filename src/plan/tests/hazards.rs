//! What the footprints alone hold against a repair, an edit, a prune or a late patch.

use super::project::*;
use crate::plan::{
    Precheck, Task,
    hazards::{self, forgotten_record, stranding},
    sync::SyncOptions,
};

/// Each hazard's reason, and whether the documents still have to bear it out.
fn against_repair(project: &Project, name: &str) -> Vec<(String, bool)> {
    let all = hazards::against_repair(&project.input().history, &id(name));
    all.into_iter().map(|hazard| (hazard.verdict.why, hazard.proof.is_some())).collect()
}

fn sms_then_rename() -> Project {
    Project::default().applied("1", &filling("sms", "'$phone'")).applied("2", &renaming("phone", "mobile"))
}

#[test]
fn patches_on_other_fields_do_not_stand_in_the_way_of_a_repair() {
    let project =
        Project::default().applied("1", &filling("plan", "'free'")).applied("2", &renaming("a", "b"));
    assert_eq!(against_repair(&project, "1"), []);
}

#[test]
fn a_field_that_a_later_patch_took_is_put_to_the_documents() {
    assert_eq!(against_repair(&sms_then_rename(), "1"), [("g/2.js has taken users.phone".into(), true)]);
}

#[test]
fn a_dropped_collection_needs_no_proof() {
    let drops = "export const test = () => 1, up = () => db.users.drop(), down = () => {};";
    let project = Project::default().applied("1", &filling("plan", "'free'")).applied("2", drops);
    assert_eq!(against_repair(&project, "1"), [("g/2.js has taken users".into(), false)]);
}

#[test]
fn declarations_replace_what_would_be_inferred() {
    let with = |line: &str| {
        let second = renaming("phone", "mobile") + line;
        against_repair(
            &Project::default().applied("1", &filling("sms", "'$phone'")).applied("2", &second),
            "1",
        )
    };
    assert_eq!(with("export const supersedes = [];"), []);
    assert_eq!(with("export const supersedes = ['g/1'];"), [("g/2.js supersedes it".into(), false)]);
    let retired = Project::default().applied("1", &(filling("a", "1") + "export const retired = true;"));
    assert_eq!(against_repair(&retired, "1"), [("it is retired".into(), false)]);
    assert_eq!(
        retired.sync(&SyncOptions { degraded: true, ..SyncOptions::default() }).unwrap().scripts().count(),
        0
    );
}

#[test]
fn a_name_in_new_use_is_not_cleared_away_again() {
    let project = Project::default()
        .applied("1", &renaming("name", "login"))
        .applied("2", &filling("name", "'$first'"));
    assert!(against_repair(&project, "1").contains(&("g/2.js has put users.name to new use".into(), true)));
}

#[test]
fn a_patch_may_strand_only_the_documents_of_one_whose_inputs_it_takes() {
    let history = sms_then_rename().pending("3", &renaming("city", "town")).input().history;
    assert!(stranding::may_strand(&history, &id("2"), true));
    assert!(!stranding::may_strand(&history, &id("3"), true));
}

#[test]
fn an_edit_or_a_prune_beneath_a_patch_that_took_its_fields_is_refused() {
    let (old, rename) = (filling("sms", "'$phone'"), renaming("phone", "mobile"));
    let edited = Project::default().edited("1", &old, &filling("sms", "['$phone']")).applied("2", &rename);
    assert!(edited.refusal(&SyncOptions::default()).contains("g/2.js has taken users.phone"));
    let pruning = SyncOptions { prune: true, ..SyncOptions::default() };
    let removed = Project::default().removed("1", &old).applied("2", &rename);
    assert!(removed.refusal(&pruning).contains("g/1.js cannot be reverted"));
    let both = Project::default().removed("1", &old).removed("2", &rename).sync(&pruning).unwrap();
    assert_eq!(both.scripts().map(|step| step.id.clone()).collect::<Vec<_>>(), [id("2"), id("1")]);
}

#[test]
fn an_edit_beneath_a_patch_that_rewrote_its_values_is_tried_first() {
    let upper = updating("{ plan: 'free' }", "{ $set: { plan: 'FREE' } }", "{ $set: { plan: 'free' } }");
    let project = Project::default()
        .edited("1", &filling("plan", "'free'"), &filling("plan", "'basic'"))
        .applied("2", &upper);
    let plan = project.sync(&SyncOptions::default()).unwrap();
    let revert = plan.scripts().find(|step| matches!(step.task, Task::Revert { .. })).unwrap();
    assert!(
        matches!(revert.precheck.as_deref(), Some(Precheck::CanBeRedone { later, .. }) if later.len() == 1)
    );
}

#[test]
fn a_late_patch_that_sorts_before_the_rename_of_its_input_is_refused() {
    let project = Project::default()
        .applied("2", &renaming("phone", "mobile"))
        .pending("1", &filling("sms", "'$phone'"));
    assert!(project.refusal(&SyncOptions::default()).contains("written for data that is gone"));
}

#[test]
fn a_record_shields_the_earlier_patches_whose_fields_it_took() {
    let history = sms_then_rename().applied("3", &filling("plan", "'free'")).input().history;
    assert_eq!(forgotten_record::shielded_by(&history, &id("2")), [&id("1")]);
    assert!(forgotten_record::shielded_by(&history, &id("3")).is_empty());
}
