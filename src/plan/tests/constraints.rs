//! Where indexes, validators and lifetimes stand among the patches, and what waits for the deploy.

use mongodb::bson::doc;
use serde_json::{Value, json};

use super::project::*;
use crate::{
    event::Step,
    plan::{Plan, StopCheck, sync::SyncOptions},
};

const MARK: &str = "export const afterDeploy = true;";

fn words(steps: &[Step]) -> String {
    let each = steps.iter().map(|step| {
        format!("{} {}", step.action.words().0, if step.name.is_empty() { "schema" } else { &step.name })
    });
    each.collect::<Vec<_>>().join(", ").replace(".js", "").replace("_miri_partial", "~")
}

fn outline(plan: &Plan) -> Vec<Step> {
    plan.outline(|step| Some(step.outline()))
}

fn order(project: &Project) -> String {
    words(&outline(&project.sync(&SyncOptions::default()).unwrap()))
}

/// What runs before the deploy, and what waits.
fn halves(project: &Project) -> [String; 2] {
    let plan = project.sync(&SyncOptions { before_deploy: true, ..SyncOptions::default() }).unwrap();
    [words(&outline(&plan)), words(&plan.waiting)]
}

fn unique(field: &str) -> Value {
    json!([[{ field: 1 }, { "unique": true }]])
}

fn requiring(field: &str) -> mongodb::bson::Document {
    doc! { "validator": { "$jsonSchema": { "required": [field] } } }
}

fn doing(up: &str) -> String {
    format!("export const test = () => db.users.countDocuments(), up = () => {{ {up} }}, down = () => {{}};")
}

fn rename() -> Project {
    let project =
        Project::default().pending("1", &filling("plan", "'free'")).pending("2", &renaming("mail", "email"));
    project.pending("3", &filling("size", "1"))
}

#[test]
fn a_rename_is_guarded_by_partial_indexes_from_just_before_it_until_just_after() {
    assert_eq!(
        order(&rename().indexes(unique("mail"), unique("email"))),
        "apply 1, create email_1~, create mail_1~, drop mail_1, apply 2, create email_1, drop email_1~, drop mail_1~, apply 3"
    );
}

#[test]
fn indexes_that_pass_over_missing_fields_need_no_stand_in() {
    let sparse = |field: &str| json!([[{ field: 1 }, { "unique": true, "sparse": true }]]);
    assert_eq!(
        order(&rename().indexes(sparse("mail"), sparse("email"))),
        "apply 1, create email_1, apply 2, drop mail_1, apply 3"
    );
}

#[test]
fn a_validator_is_loosened_only_for_a_patch_that_would_break_it() {
    assert_eq!(
        order(&rename().options(requiring("mail"), requiring("email"))),
        "apply 1, modify schema, apply 2, apply 3, modify schema"
    );
    assert_eq!(
        order(&rename().options(requiring("name"), requiring("plan"))),
        "apply 1, apply 2, apply 3, modify schema"
    );
    assert_eq!(
        order(&rename().options(requiring("mail"), doc! {})),
        "apply 1, modify schema, apply 2, apply 3"
    );
}

#[test]
fn a_field_that_is_renamed_twice_is_named_as_unchecked() {
    let project =
        rename().pending("4", &renaming("email", "address")).options(requiring("mail"), requiring("address"));
    let steps = outline(&project.sync(&SyncOptions::default()).unwrap());
    assert!(steps[1].reason.ends_with("does not check address, email, mail"), "{}", steps[1].reason);
}

#[test]
fn other_indexes_keep_their_place_before_the_patches() {
    let project = rename()
        .indexes(json!([{ "mail": 1 }]), json!([{ "email": 1 }, [{ "login": 1 }, { "unique": true }]]));
    assert_eq!(order(&project), "create email_1, create login_1, drop mail_1, apply 1, apply 2, apply 3");
}

#[test]
fn a_unique_index_follows_the_patch_that_removes_duplicates_unless_a_merge_needs_it_first() {
    let removing = Project::default().pending("1", &doing("db.users.deleteOne({ _id: 2 })"));
    assert_eq!(order(&removing.indexes(json!([]), unique("email"))), "apply 1, create email_1");
    let merging = Project::default()
        .pending("1", &doing("db.old.aggregate([{ $merge: { into: 'users', on: 'email' } }])"));
    assert_eq!(order(&merging.indexes(json!([]), unique("email"))), "create email_1, apply 1");
}

#[test]
fn a_time_without_uniqueness_is_named() {
    let rewriting = Project::default().pending(
        "1",
        &doing("db.users.updateMany({}, [{ $set: { code: { $substrCP: ['$code', 2, 9] } } }])"),
    );
    let project = rewriting.indexes(unique("code"), json!([[{ "shop": 1, "code": 1 }, { "unique": true }]]));
    assert_eq!(order(&project), "drop code_1, apply 1, create shop_1_code_1");
    let steps = outline(&project.sync(&SyncOptions::default()).unwrap());
    assert!(steps[0].reason.ends_with("nothing enforces uniqueness until shop_1_code_1 is built"));
}

#[test]
fn an_old_index_stays_until_a_stricter_one_is_built() {
    let lowering = Project::default()
        .pending("1", &doing("db.users.updateMany({}, [{ $set: { mail: { $toLower: '$mail' } } }])"));
    let project = lowering.indexes(json!([[{ "shop": 1, "mail": 1 }, { "unique": true }]]), unique("mail"));
    assert_eq!(order(&project), "apply 1, create mail_1, drop shop_1_mail_1");
}

#[test]
fn a_shorter_lifetime_follows_every_patch_on_its_collection_and_a_longer_one_comes_first() {
    let lasting = |seconds: u32| json!([[{ "at": 1 }, { "expireAfterSeconds": seconds }]]);
    let archiving = || {
        Project::default()
            .pending("1", &doing("db.users.aggregate([{ $merge: 'archive' }])"))
            .pending("2", &doing("db.other.drop()").replace("db.users", "db.other"))
    };
    assert_eq!(order(&archiving().indexes(json!([]), lasting(9))), "apply 1, create at_1, apply 2");
    assert_eq!(order(&archiving().indexes(lasting(9), lasting(5))), "apply 1, modify at_1, apply 2");
    assert_eq!(order(&archiving().indexes(lasting(5), lasting(9))), "modify at_1, apply 1, apply 2");
    let partial = archiving().pending("3", &doing("db.users.findOne()")).indexes(json!([]), lasting(9));
    let plan = partial.sync(&SyncOptions { steps: Some(1), ..SyncOptions::default() }).unwrap();
    assert_eq!(words(&outline(&plan)), "apply 1");
    assert!(plan.warnings[0].starts_with("index users.at_1 waits for a pending patch"));
}

#[test]
fn a_cap_grows_before_a_patch_that_inserts() {
    let capped = |size: i32| doc! { "capped": true, "size": size };
    let inserting = || Project::default().pending("1", &doing("db.users.insertOne({})"));
    assert_eq!(order(&inserting().options(capped(4096), capped(8192))), "modify schema, apply 1");
    assert_eq!(order(&inserting().options(capped(8192), capped(4096))), "apply 1, modify schema");
}

#[test]
fn nothing_comes_between_the_two_halves_of_an_edit() {
    let project = Project::default().edited("1", &renaming("mail", "e"), &renaming("mail", "email"));
    assert_eq!(
        order(&project.options(requiring("e"), requiring("email"))),
        "modify schema, revert 1, apply 1, modify schema"
    );
}

fn contract() -> String {
    updating("{ mail: { $exists: true } }", "{ $unset: { mail: 1 } }", "[{ $set: { mail: '$email' } }]")
        + MARK
}

#[test]
fn before_the_deploy_both_shapes_are_accepted_and_the_rest_waits() {
    let project = Project::default().pending("1", &filling("email", "'$mail'")).pending("2", &contract());
    assert_eq!(
        halves(
            &project.indexes(unique("mail"), unique("email")).options(requiring("mail"), requiring("email"))
        ),
        ["create email_1~, apply 1, modify schema", "apply 2, create email_1, drop mail_1, modify schema"]
    );
}

#[test]
fn only_the_patches_that_need_a_waiting_one_wait_with_it() {
    let project = Project::default()
        .pending("1", &(renaming("mail", "email") + MARK))
        .pending("2", &filling("domain", "'$email'"))
        .pending("3", &filling("plan", "'free'"))
        .pending("4", &filling("host", "'$domain'"))
        .pending("5", &(filling("size", "1") + "export const dependsOn = ['g/1'];"));
    assert_eq!(halves(&project), ["apply 3", "apply 1, apply 2, apply 4, apply 5"]);
    let after = Project::default()
        .pending("1", &(renaming("mail", "email") + MARK))
        .applied("3", &filling("plan", "'free'"));
    assert_eq!(after.sync(&SyncOptions::default()).unwrap().warnings, [""; 0]);
}

#[test]
fn a_unique_index_on_an_added_field_is_partial_until_the_deploy_and_a_lifetime_goes_at_once() {
    let adding = Project::default().pending("1", &filling("slug", "'$_id'"));
    let project =
        adding.indexes(json!([{ "old": 1 }, [{ "at": 1 }, { "expireAfterSeconds": 1 }]]), unique("slug"));
    assert_eq!(halves(&project), ["drop at_1, apply 1, create slug_1~", "create slug_1, drop old_1"]);
}

#[test]
fn the_readers_of_a_field_are_repaired_before_it_is_taken_after_the_deploy() {
    let earlier = || {
        Project::default().applied("1", &filling("email", "'$mail'")).applied("2", &filling("plan", "'free'"))
    };
    let plan = earlier().pending("3", &contract()).sync(&SyncOptions::default()).unwrap();
    assert_eq!(words(&outline(&plan)), "apply 1, apply 3");
    assert!(plan.scripts().last().unwrap().stop_checks.contains(&StopCheck::HeldRepair(id("1"))));
    assert_eq!(order(&earlier().pending("3", &contract().replace(MARK, ""))), "apply 3");
    let degraded =
        earlier().pending("3", &contract()).sync(&SyncOptions { degraded: true, ..SyncOptions::default() });
    assert_eq!(words(&outline(&degraded.unwrap())), "apply 1, apply 2, apply 3");
}

#[test]
fn a_lifetime_for_more_documents_counts_as_a_new_one() {
    let partial =
        json!([[{ "at": 1 }, { "expireAfterSeconds": 9, "partialFilterExpression": { "kind": "tmp" } }]]);
    let archiving = Project::default().pending("1", &doing("db.users.aggregate([{ $merge: 'archive' }])"));
    assert_eq!(
        order(&archiving.indexes(partial, json!([[{ "at": 1 }, { "expireAfterSeconds": 9 }]]))),
        "apply 1, replace at_1_v2"
    );
}

#[test]
fn a_patch_that_rewrites_the_old_field_before_the_deploy_leaves_its_index_in_force() {
    let lowering = Project::default()
        .pending("0", &doing("db.users.updateMany({}, [{ $set: { mail: { $toLower: '$mail' } } }])"));
    let project = lowering.pending("1", &filling("email", "'$mail'")).pending("2", &contract());
    assert_eq!(
        halves(&project.indexes(unique("mail"), unique("email")))[0],
        "apply 0, create email_1~, apply 1"
    );
}

#[test]
fn an_old_index_goes_for_a_patch_on_its_filter_and_for_a_looser_collation() {
    let among = |field: &str| json!([[{ "mail": 1 }, { "unique": true, "partialFilterExpression": { field: null } }]]);
    let renaming = Project::default().pending("1", &renaming("deletedAt", "removedAt"));
    assert_eq!(
        order(&renaming.indexes(among("deletedAt"), among("removedAt"))),
        "drop mail_1, apply 1, create mail_1_v2"
    );
    let blind_to_case =
        json!([[{ "mail": 1 }, { "unique": true, "collation": { "locale": "en", "strength": 2 } }]]);
    let inserting = Project::default().pending("1", &doing("db.users.insertOne({ mail: 'Ann' })"));
    assert_eq!(
        order(&inserting.indexes(blind_to_case, unique("mail"))),
        "create mail_1_v2, drop mail_1, apply 1"
    );
}

#[test]
fn a_field_that_is_set_on_all_documents_counts_as_added_and_a_merge_still_gets_its_index() {
    let adding =
        || Project::default().pending("1", &doing("db.users.updateMany({}, [{ $set: { slug: '$_id' } }])"));
    assert_eq!(
        halves(&adding().indexes(json!([]), unique("slug"))),
        ["apply 1, create slug_1~", "create slug_1"]
    );
    let merging =
        adding().pending("2", &doing("db.old.aggregate([{ $merge: { into: 'users', on: 'slug' } }])"));
    assert_eq!(halves(&merging.indexes(json!([]), unique("slug"))), ["apply 1, create slug_1, apply 2", ""]);
}

#[test]
fn a_patch_does_not_delete_what_a_waiting_one_has_yet_to_copy() {
    let moving = doing(
        "db.users.find().forEach((user) => db.contacts.insertOne({ mail: user.mail })); db.users.updateMany({}, { $unset: { mail: 1 } })",
    );
    let project = Project::default()
        .pending("1", &(moving + MARK))
        .pending("2", &doing("db.users.deleteMany({ idle: true })"));
    assert_eq!(halves(&project), ["", "apply 1, apply 2"]);
}

#[test]
fn a_changed_view_waits_for_the_contract_under_it() {
    let showing = |field: &str| doc! { "viewOn": "users", "pipeline": [{ "$project": { field: 1 } }] };
    assert_eq!(
        halves(&Project::default().pending("1", &contract()).options(showing("mail"), showing("email"))),
        ["", "apply 1, modify schema"]
    );
}

#[test]
fn a_patch_that_hints_an_index_or_fills_a_sparse_one_finds_it_there() {
    let with =
        |up: &str, declared| order(&Project::default().pending("1", &doing(up)).indexes(json!([]), declared));
    assert_eq!(
        with("db.users.deleteMany({ mail: 'a' }, { hint: { mail: 1 } })", unique("mail")),
        "create mail_1, apply 1"
    );
    assert_eq!(
        with("db.users.find().hint('mail_1').forEach((user) => db.users.deleteOne(user))", unique("mail")),
        "create mail_1, apply 1"
    );
    let sparse = json!([[{ "slug": 1 }, { "unique": true, "sparse": true }]]);
    assert_eq!(
        with("db.users.updateOne({ slug: { $exists: false } }, { $set: { slug: 'a' } })", sparse),
        "create slug_1, apply 1"
    );
}

#[test]
fn two_renames_in_a_row_name_their_time_without_uniqueness() {
    let project =
        rename().pending("4", &renaming("email", "contact")).indexes(unique("mail"), unique("contact"));
    let plan = project.sync(&SyncOptions { steps: Some(2), ..SyncOptions::default() }).unwrap();
    assert!(
        plan.warnings
            .iter()
            .any(|warning| warning.contains("nothing enforces uniqueness in the migrated documents"))
    );
}

#[test]
fn a_database_that_missed_an_earlier_contract_is_refused_before_the_deploy() {
    let second = contract().replace("email", "contact").replace("mail", "email");
    let project = Project::default()
        .pending("1", &filling("email", "'$mail'"))
        .pending("2", &(renaming("mail", "email") + MARK));
    let project = project.pending("3", &filling("contact", "'$email'")).pending("4", &second);
    let before_deploy = SyncOptions { before_deploy: true, ..SyncOptions::default() };
    assert!(
        project
            .refusal(&before_deploy)
            .starts_with("g/3.js has to run before this deploy, but it follows g/2.js")
    );
    assert!(project.sync(&SyncOptions::default()).is_ok());
}

#[test]
fn an_index_that_stays_and_a_removal_without_the_mark_are_warned_of() {
    let project =
        Project::default().applied("0", &filling("plan", "1")).pending("1", &renaming("mail", "email"));
    let plan = project
        .indexes(unique("mail"), unique("mail"))
        .sync(&SyncOptions { before_deploy: true, ..SyncOptions::default() });
    let [clash, removal] = &plan.unwrap().warnings[..] else { panic!("two warnings") };
    assert!(
        clash.ends_with("indexes/users.json")
            && removal.starts_with("g/1.js takes users.mail away before the deploy")
    );
}
