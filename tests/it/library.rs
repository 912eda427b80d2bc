//! Status checks, undo and many databases, called from Rust.

use miri::{DatabasesOptions, ErrorKind, Miri, Settings, Status, StatusOptions, SyncOptions, UndoOptions};

use crate::rig::{database::block_on, *};

fn miri_of(p: &Project) -> Miri {
    // The scrubbed home of the other tests, for a mongosh that this very process starts.
    let mongosh =
        p.script("mongosh", &format!("export HOME='{}'; exec mongosh \"$@\"", p.beside("home").display()));
    Miri::new(
        Settings::builder()
            .config_file(p.root.join(".mirirc"))
            .set("mongosh", mongosh.display())
            .load()
            .unwrap(),
    )
}

#[test]
fn a_check_sees_what_a_sync_and_its_undo_have_done() {
    let p = Project::with(&["a"]);
    p.configure(json!({ "undo": true }));
    p.write("indexes/done.json", r#"[{ "n": 1 }]"#);
    let miri = miri_of(&p);
    let mut untested = StatusOptions::default();
    untested.no_test = true;
    let check = || block_on(miri.check_status(untested)).unwrap();
    assert_eq!((check().not_ok(), check().indexes[0].status), (2, Status::New));
    block_on(miri.sync(&SyncOptions::default())).unwrap();
    assert_eq!(check().not_ok(), 0);
    let undone = block_on(miri.undo(UndoOptions::default())).unwrap();
    assert_eq!((undone.is_exact(), undone.report.steps.len(), p.db.count("done", doc! {})), (true, 2, 0));
    assert_eq!(check().scripts[0].status, Status::New);
}

#[test]
fn many_databases_each_get_a_report_and_a_failure_spares_the_rest() {
    let p = Project::new();
    let tenants = [0, 1, 2].map(|number| p.db.sibling(&format!("{}_t{number}", p.db.name())));
    tenants.iter().for_each(|db| db.insert("users", [doc! {}]));
    tenants[1].insert("broken", [doc! {}]);
    p.write(
        "g/a.js",
        marker("a").replacen("db.log", "if (db.broken.findOne()) throw new Error('no'); db.log", 1),
    );
    let mut one_by_one = DatabasesOptions::default();
    one_by_one.parallel = 1;
    let without_names = block_on(miri_of(&p).databases(one_by_one.clone()).sync(&SyncOptions::default()));
    assert_eq!(without_names.unwrap_err().kind(), ErrorKind::Input);

    p.configure(json!({ "databases": [format!("{}_t*", p.db.name())], "undo": true }));
    let all = miri_of(&p).databases(one_by_one);
    let reports = block_on(all.sync(&SyncOptions::default())).unwrap();
    let outcomes: Vec<_> = reports.iter().map(|one| one.outcome.as_ref().map(Result::is_ok)).collect();
    assert_eq!(
        (outcomes, reports[1].database.as_str()),
        (vec![Some(true), Some(false), None], tenants[1].name())
    );
    let done = || tenants.iter().map(|db| db.count("done", doc! {})).collect::<Vec<_>>();
    assert_eq!(done(), [1, 0, 0]);
    block_on(all.undo(UndoOptions::default())).unwrap();
    assert_eq!(done(), [0, 0, 0]);
    tenants.iter().for_each(|db| drop(block_on(db.0.drop())));
}
