use super::*;

const FOR_DEV: &str = "\nexport const environments = ['dev', 'staging'];\n";

/// All reach the same database, so that each sees what the others did.
fn project() -> Project {
    let p = Project::new();
    p.configure(json!({ "environments": { "dev": {}, "staging": {}, "production": {} } }));
    p
}

fn scripts() -> [(&'static str, String); 4] {
    let plain = |tag: &str| format!("db.log.insertOne({{ did: '{tag} in ' + miri.environment }});");
    [
        ("init/i.js", plain("i")),
        ("d.js", "export const up = (db) => db.collection('log').insertOne({ did: 'd' });".into()),
        ("g/p.js", marker("p")),
        ("_repeatable/r.js", plain("r")),
    ]
}

#[test]
fn a_script_is_skipped_elsewhere() {
    let p = project();
    scripts().into_iter().for_each(|(name, code)| p.write(name, code + FOR_DEV));
    p.write("_hooks/before/h.js", format!("db.log.insertOne({{ did: 'hook' }});{FOR_DEV}"));
    p.write("g/q.js", marker("q"));
    p.ok("-e production sync --steps 1");
    for words in
        ["-e production sync --all", "-e production baseline", "init apply --force", "sync --degraded"]
    {
        p.ok(words).lacks("warning");
    }
    p.ok("-e production status --check").has("only for dev, staging");
    p.run("-e production patch apply --force g p").exits(2).has("g/p.js is Skipped");
    assert_eq!(p.statuses(), "i Skipped, d Skipped, p Skipped, q Ok, r Skipped");
    assert_eq!(p.log(), "up q, up q");
    p.ok("-e staging sync");
    assert_eq!(p.log(), "hook, i in staging, d, up p, r in staging");
}

#[test]
fn limiting_an_applied_script_runs_and_reverts_nothing() {
    let p = project();
    scripts().into_iter().for_each(|(name, code)| p.write(name, code));
    p.ok("-e production sync");
    p.log();
    scripts().into_iter().for_each(|(name, code)| p.write(name, code + FOR_DEV));
    assert_eq!(statuses_at(&p, "-e dev"), "i Ok, d Ok, p Ok, r Ok");
    p.ok("-e production sync --prune").lacks("warning");
    p.db.delete("done", doc! {});
    p.ok("-e production patch sync --remote --degraded");
    p.edit("g/p.js", "up p", "edited");
    p.ok("-e production sync --degraded").has("Nothing to do");
    assert_eq!((p.log().as_str(), p.db.count("migrations", doc! {})), ("", 4));
}

#[test]
fn a_patch_that_failed_is_not_retried_once_it_is_skipped() {
    let p = project();
    p.write("g/p.js", marker("p").replace("db.done.updateOne", "db.done.oops"));
    p.run("-e production sync").exits(1);
    p.write("g/p.js", marker("p") + FOR_DEV);
    p.ok("-e production sync").has("miri repair --revert");
    p.run("-e production repair --retry").exits(2).has("is Skipped");
    p.ok("-e production repair --revert");
    assert_eq!((p.statuses().as_str(), p.log().as_str()), ("p Skipped", "up p, down p"));
}

#[test]
fn unknown_names_and_wider_dependents_are_errors() {
    let p = project();
    p.write("g/a.js", marker("a") + "export const environments = ['stagign'];");
    p.run("-e production sync").exits(2).has("g/a.js").has("did you mean `staging`?");
    p.write("g/a.js", marker("a") + FOR_DEV);
    p.write("g/b.js", marker("b") + "export const dependsOn = ['g/a'];");
    p.run("check").exits(2).has("g/b.js depends on g/a.js, which is only for dev, staging");
}

#[test]
fn a_plain_script_still_shares_its_variables() {
    let p = project();
    p.write("../note.js", "db.log.insertOne({ did: word });");
    p.write("init/1.js", format!("{FOR_DEV}var word = 'shared';\nload('note.js');"));
    p.ok("-e dev sync");
    assert_eq!(p.log(), "shared");
}
