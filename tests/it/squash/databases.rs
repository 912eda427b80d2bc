//! What fresh, complete and half-way databases make of a squash.

use super::*;

/// Squashes `a` and `b` of three scripts, which the project's own database has applied. Returns the commit
/// before, and the fresh database that the squash has made.
fn meets_every_database(p: &Project, to: &str, first: &str, file: &str) -> (String, Project, String) {
    let before = p.commit();
    let [(half, at_half), (fresh, at_fresh), (foreign, at_foreign)] = [(); 3].map(|()| elsewhere());
    p.ok("sync");
    p.ok(&format!("sync --to {first} {at_half}"));
    let (records, _, _) = (p.db.all("migrations"), p.log(), half.log());

    Ran::of(&mut squash(p, &format!("--to {to} --yes")))
        .ok()
        .has(file)
        .has("no longer repaired by --degraded")
        .lacks("warning");
    p.commit();
    assert!(p.read(file).contains(&before[..12]));
    p.ok("check");

    p.ok("sync --prune").has("Nothing to do").lacks("warning");
    assert_eq!((p.statuses().as_str(), p.log().as_str()), ("b.squashed Ok, c Ok", ""));
    assert_eq!(p.db.all("migrations"), records);

    p.ok(&format!("sync --verify {at_fresh}"));
    assert_eq!((done(&fresh).as_str(), fresh.log().as_str()), ("abc", "up a, up b, up c"));
    assert_eq!(fresh.db.count("migrations", doc! { "name": { "$in": ["a.js", "b.js"] } }), 2);
    p.ok(&format!("status --check --no-test {at_fresh}"));

    p.run(&format!("sync {at_half}")).exits(2).has("b.js").has("deploy the commit before the squash first");
    p.run(&format!("status --check --no-test {at_half}")).exits(3).has("lacks 1 of them");
    foreign.db.insert("users", [doc! {}]);
    p.run(&format!("sync {at_foreign}")).exits(2).has("data in users and no records").has("commit before");
    assert_eq!((done(&half).as_str(), done(&foreign).as_str()), ("a", ""));
    p.ok(&format!("baseline {at_foreign}"));
    assert_eq!((statuses_at(p, &at_foreign).as_str(), done(&foreign).as_str()), ("b.squashed Ok, c Ok", ""));

    p.git(&format!("checkout -q {before}"));
    p.ok("sync").has("Nothing to do").lacks("warning");
    p.ok(&format!("sync {at_fresh}")).has("Nothing to do");
    p.ok(&format!("sync --to {to} {at_half}"));
    p.git("checkout -q -");
    assert_eq!(statuses_at(p, &at_half), "b.squashed Ok, c New");
    assert_eq!([p.log(), fresh.log(), half.log()], ["", "", "up b"]);
    (before, fresh, at_fresh)
}

/// A miri that knows no squash sees the script without its `replaces`.
fn under_an_older_miri(p: &Project, file: &str) {
    let text = p.read(file);
    p.write(file, text.replace("export const replaces", "const replaces").replace(" replaces, ", " "));
    let (half, at_half) = elsewhere();
    half.db.insert("migrations", p.db.all("migrations").into_iter().take(1));
    p.ok("sync --verify");
    p.run(&format!("sync {at_half}")).exits(1).has("deploy the commit before the squash first");
    assert_eq!([p.log(), half.log()], ["", ""]);
    p.write(file, text);
    p.ok("sync");
    assert_eq!((p.statuses().as_str(), p.log().as_str()), ("b.squashed Ok, c Ok", ""));
}

#[test]
fn patches_are_squashed() {
    let p = project_with(&["a", "b"]);
    p.write("h/c.js", marker("c") + "export const dependsOn = ['g/a'], supersedes = ['g/b'];");
    let (before, fresh, at_fresh) = meets_every_database(&p, "g", "g/a", "g/b.squashed.js");
    // The first release knows no such exports either.
    p.write("h/c.js", marker("c"));
    under_an_older_miri(&p, "g/b.squashed.js");

    // The squash's own record is now the newest, and still `c` is the one to go.
    p.run("rollback --steps 2").exits(2).has("is a squash");
    p.run("patch remove g b.squashed").exits(2).has("is a squash");
    p.run("sync --to g/a").exits(2).has("g/a.js is squashed into g/b.squashed.js");
    p.ok("rollback");
    p.ok(&format!("rehearse --to g {}", elsewhere().1)).has("g/b.squashed.js").has("0 findings");
    p.ok("sync --all");
    assert_eq!(p.log(), "down c, up c");

    // A run that was cut short between the script and the names.
    fresh.db.delete("migrations", doc! { "name": "b.js" });
    p.ok(&format!("sync {at_fresh}")).has("recorded  g/b.js");
    p.edit("g/b.squashed.js", "'up a'", "'edited'");
    p.ok(&format!("sync {at_fresh}")).has("left alone");
    p.git("checkout -q .");

    p.git(&format!("checkout -q {before}"));
    p.ok(&format!("sync --prune {at_fresh}")).has("forgot    g/b.squashed.js");
    p.ok("patch remove h c");
    p.ok("patch remove g b");
    p.git("checkout -q -");
    p.run("sync").exits(2).has("has only some");
    assert_eq!((statuses_at(&p, &at_fresh).as_str(), fresh.log().as_str()), ("b.squashed Ok, c Ok", ""));
    p.run(&format!("patch remove --no-exec g b.squashed {at_fresh}")).exits(2).has("miri patch forget");
    p.run("baseline").exits(2).has("has only some");
    p.ok("patch apply --no-exec g b.squashed");
    p.ok("baseline");
    p.ok("rollback");
    assert_eq!(p.statuses(), "b.squashed Ok, c New");
}

#[test]
fn driver_style_scripts_are_squashed() {
    let p = Project::new();
    ["a", "b", "c"].into_iter().for_each(|tag| p.write(&format!("{tag}.js"), driver(tag)));
    p.configure(json!({ "useFileHash": true }));
    meets_every_database(&p, "b", "a", "b.squashed.js");
    under_an_older_miri(&p, "b.squashed.js");

    let (imported, at_imported) = elsewhere();
    imported.db.insert("changelog", ["a.js", "b.js"].map(|name| doc! { "fileName": name }));
    p.run(&format!("sync {at_imported}")).exits(2).has("miri import");
    p.write(
        "../migrate-mongo-config.js",
        "module.exports = { mongodb: { url: 'mongodb://127.0.0.1/unused' } };",
    );
    p.ok(&format!("import migrate-mongo {at_imported}"));
    assert_eq!(statuses_at(&p, &at_imported), "b.squashed Ok, c New");
}

#[test]
fn both_are_squashed_and_then_squashed_again() {
    let p = project_with(&["b"]);
    p.write("a.js", driver("a"));
    p.write("h/c.js", marker("c"));
    let (_, fresh, at_fresh) = meets_every_database(&p, "g", "a", "g/b.squashed.js");
    p.run("squash --to g").exits(2).has("a squash already");
    let first = p.git("rev-parse HEAD");
    Ran::of(&mut squash(&p, "--to h --yes")).ok();
    assert!(!p.path("g").exists());
    p.commit();

    let (newest, at_newest) = elsewhere();
    p.ok(&format!("sync {at_newest}"));
    assert_eq!((done(&newest).as_str(), newest.log().as_str()), ("abc", "up a, up b, up c"));
    for flag in ["", &at_fresh, &at_newest] {
        p.ok(&format!("sync {flag}")).has("Nothing to do").lacks("warning");
        assert_eq!(statuses_at(&p, flag), "c.squashed Ok");
    }
    // As after a squash that was killed, or a merge that brought a file back.
    p.git(&format!("checkout -q {first} -- migrations/g"));
    p.ok("sync").has("Nothing to do").has("h/c.squashed.js replaces it");
    p.git(&format!("checkout -q -f {first}"));
    p.ok(&format!("sync {at_newest}")).has("Nothing to do");
    assert_eq!([p.log(), fresh.log(), newest.log()], ["", "", ""]);
}

#[test]
fn a_late_patch_is_judged_with_the_squashed_ones_and_runs_after_them() {
    let p = Project::new();
    p.db.insert("users", [doc! { "old": 1 }]);
    p.write("g/2.js", once("db.users.updateMany({}, { $rename: { old: 'new' } })"));
    p.ok("sync");
    p.remove("g/2.js");
    p.write("g/2.squashed.js", marker("squash") + "export const replaces = ['g/2'];");
    p.write("g/1.js", once("db.users.updateMany({}, [{ $set: { copy: '$old' } }])"));
    p.run("sync").exits(2).has("written for data that is gone");

    p.write("g/1.js", marker("late"));
    p.write("init/seed.js", "db.roles.insertOne({})");
    let (fresh, at_fresh) = elsewhere();
    p.ok(&format!("init apply {at_fresh}"));
    p.ok(&format!("sync {at_fresh}"));
    assert_eq!(fresh.log(), "up squash, up late");

    p.write("g/3.js", marker("other") + "export const replaces = ['g/1'];");
    p.run("check").exits(2).has("both squashes");
}

#[test]
fn what_a_replaced_patch_superseded_in_another_group_stays_so() {
    let (p, lacking) = (Project::new(), "{ role: null }");
    let patch = |pending: &str, change: &str| {
        format!(
            "export const test = () => db.users.countDocuments({pending}), down = () => {{}};
            export const up = () => db.users.updateMany({pending}, {change});"
        )
    };
    p.db.insert("users", [doc! { "_id": 1 }]);
    p.write("users/1.js", patch(lacking, "{ $set: { role: 'guest' } }"));
    p.ok("sync");
    p.write("auth/1.js", patch("{ role: { $exists: true } }", "{ $rename: { role: 'rank' } }"));
    p.write("auth/2.js", marker("2") + "export const supersedes = ['users/2', 'auth/1'];");
    p.write("users/2.js", marker("users"));
    p.ok("sync");
    Ran::of(&mut squash(&p, "--to auth --yes")).ok();
    assert!(p.read("auth/2.squashed.js").contains("export const supersedes = ['users/2'];"));
    p.ok("sync --degraded").has("users/1.js is Superseded: auth/1.js has taken users.role");
    assert_eq!(p.db.all("users"), [doc! { "_id": 1, "rank": "guest" }]);
}

#[test]
fn a_new_database_with_an_early_sign_up_can_run_the_squash_and_baseline_says_what_it_skips() {
    let p = project_with(&["a", "b"]);
    p.write("init/i.js", "db.settings.insertOne({ _id: 'theme' })");
    p.ok("sync");
    Ran::of(&mut squash(&p, "--to g --yes")).ok();
    let (tenant, at_tenant) = elsewhere();
    tenant.db.insert("users", [doc! { "_id": "early" }]);
    p.run(&format!("sync {at_tenant}")).exits(2).has("miri sync --run-squash").has("done (seed documents)");
    p.ok(&format!("baseline --dry-run {at_tenant}"))
        .has("a baseline skips the work of g/b.squashed.js on done (seed documents)");
    p.ok(&format!("sync --run-squash {at_tenant}"));
    assert_eq!(
        (done(&tenant), tenant.db.count("settings", doc! {}), tenant.db.count("users", doc! {})),
        ("ab".into(), 1, 1)
    );
    p.ok(&format!("status --check {at_tenant}"));
    p.ok("sync --run-squash").has("Nothing to do");
}
