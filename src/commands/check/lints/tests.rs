//! Each rule on a file that breaks it, and on a close one that does not.

use std::sync::Arc;

use crate::{
    model::ScriptId,
    script::{Analyzer, Bundle, Script, draft},
};

const COUNT: &str = "db.users.countDocuments({ plan: null })";
const FILL: &str = "db.users.updateMany({ plan: null }, { $set: { plan: 'free' } })";

fn patch(test: &str, up: &str) -> String {
    format!("export const test = () => {test}, up = () => {up}, down = () => {{}};\n")
}

/// The codes of the findings, and then those of the notes.
fn codes(files: &[(&str, String)]) -> Vec<&'static str> {
    let analyzer = Analyzer::new("/nowhere".into());
    let load = |(path, text): &(&str, String)| {
        let (group, name) = path.split_once('/').unwrap();
        analyzer.restore(&ScriptId::new(group, name), Arc::new(Bundle::single((*path).into(), text))).unwrap()
    };
    let scripts: Vec<Script> = files.iter().map(load).collect();
    let findings = super::check(&analyzer, &scripts).unwrap();
    findings.iter().chain(&super::notes(&analyzer, &scripts)).map(|finding| finding.code).collect()
}

fn of_patch(text: String) -> Vec<&'static str> {
    codes(&[("g/a.js", text)])
}

#[test]
fn an_ordinary_patch_has_no_finding() {
    assert_eq!(of_patch(patch(COUNT, FILL)), [""; 0]);
}

#[test]
fn a_test_that_writes_is_found_in_any_spelling() {
    let writes = [
        "db.users.deleteMany({}).deletedCount",
        "db.runCommand({ delete: 'users', deletes: [{ q: {}, limit: 0 }] }).n",
        "db.runCommand({ findandmodify: 'users', remove: true }).ok",
        "db.adminCommand({ renameCollection: 'a.b', to: 'a.c' }).ok",
        "{ const command = { insert: 'log', documents: [{}] }; return db.runCommand(command).n; }",
        "db.users.aggregate([{ $out: 'copy' }]).toArray().length",
    ];
    for test in writes {
        assert_eq!(of_patch(patch(test, "{}")), ["test-writes"], "{test}");
    }
    for test in ["db.runCommand({ count: 'users' }).n", "db.users.aggregate([{ $count: 'n' }]).next().n"] {
        assert_eq!(of_patch(patch(test, "{}")), [""; 0], "{test}");
    }
}

#[test]
fn each_rule_about_one_file_finds_its_fault() {
    let cases = [
        (patch("1", FILL), "constant-test"),
        (patch(COUNT, FILL) + "db.users.createIndex({ plan: 1 });", "top-level-write"),
        (patch(COUNT, &format!("[1].forEach(async () => {FILL})")), "async-foreach"),
        (patch(COUNT, FILL) + "export const transaction = 'yes';", "export-type"),
        (patch(COUNT, FILL) + "import 'no-such-package';", "unresolved-import"),
        (patch(COUNT, &format!("{{ throw new Error('{}'); }}", draft::PLACEHOLDER)), "unwritten"),
        (patch(COUNT, "db.users.updateMany({}, { $set: { plan: 'free' } })"), "wide-up"),
    ];
    for (text, code) in cases {
        assert_eq!(of_patch(text.clone()), [code], "{text}");
    }
}

#[test]
fn names_are_judged_together() {
    let named = |paths: [&'static str; 2]| codes(&paths.map(|path| (path, patch(COUNT, FILL))));
    assert_eq!(named(["g/A.js", "g/a.js"]), ["case-clash"]);
    assert_eq!(named(["g/01-02-2024-a.js", "g/04-05-2023-b.js"]), ["date-order"]);
    assert_eq!(named(["g/2023-05-04-a.js", "g/2024-02-01-b.js"]), [""; 0]);
}

#[test]
fn a_patch_whose_field_a_later_one_takes_is_noted_unless_that_one_says_so() {
    let rename = "db.users.updateMany({ plan: { $exists: true } }, { $rename: { plan: 'tier' } })";
    let later = patch("db.users.countDocuments({ plan: { $exists: true } })", rename);
    assert_eq!(codes(&[("g/1.js", patch(COUNT, FILL)), ("g/2.js", later.clone())]), ["likely-superseded"]);
    let declared = later + "export const supersedes = ['g/1'];";
    assert_eq!(codes(&[("g/1.js", patch(COUNT, FILL)), ("g/2.js", declared)]), [""; 0]);
}

#[test]
fn a_patch_that_computes_from_a_renamed_field_is_noted_unless_it_reads_the_new_name_too() {
    let rename =
        patch("db.users.countDocuments()", "db.users.updateMany({}, { $rename: { phone: 'mobile' } })");
    let after_it = |value: &str| {
        let up = format!("db.users.updateMany({{ plan: null }}, [{{ $set: {{ plan: {value} }} }}])");
        codes(&[("g/1.js", rename.clone()), ("g/2.js", patch(COUNT, &up))])
    };
    assert_eq!(after_it("{ $gt: ['$phone', null] }"), ["taken-input"]);
    assert_eq!(after_it("{ $gt: ['$phone', null] }, phone: { $trim: { input: '$phone' } }"), ["taken-input"]);
    assert_eq!(after_it("{ $ifNull: ['$mobile', '$phone'] }"), [""; 0]);
}

#[test]
fn a_removal_without_the_mark_is_noted_only_in_a_project_that_uses_it() {
    let removing = |field: &str, line: &str| {
        patch(
            "db.users.countDocuments()",
            &format!("db.users.updateMany({{}}, {{ $unset: {{ {field}: 1 }} }})"),
        ) + line
    };
    let with = |first, second| codes(&[("g/1.js", removing("a", first)), ("g/2.js", removing("b", second))]);
    assert_eq!(with("", ""), [""; 0]);
    assert_eq!(with("", "export const afterDeploy = true;"), ["unmarked-removal"]);
    assert_eq!(with("export const afterDeploy = false;", "export const afterDeploy = true;"), [""; 0]);
}
