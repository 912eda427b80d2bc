//! Generated scripts run in plain mongosh and under miri, and must leave the same data, replies and errors.
//! They run one after another in one mongosh, each on a collection of its own.

use super::{generator::Generated, *};

const PER_PROJECT: usize = 40;

const HELPERS: &str = "
const lines = [];
const note = (call) => {
  try {
    lines.push(EJSON.stringify({ reply: call() }, { relaxed: false }));
  } catch (error) {
    const refused = [error.writeErrors ?? []].flat().map(({ index, code }) => [index, code]);
    lines.push(JSON.stringify({ error: error.name, code: error.code, labels: error.errorLabels, refused }));
  }
};
const failing = (how, work) => {
  const failCommands = ['insert', 'update', 'delete', 'findAndModify'];
  const data = { failCommands, namespace: c.getFullName(), ...how };
  db.adminCommand({ configureFailPoint: 'failCommand', mode: { times: 1 }, data });
  work();
  db.adminCommand({ configureFailPoint: 'failCommand', mode: 'off' });
};";

fn body(number: usize, script: &Generated) -> String {
    let save = format!("require('fs').writeFileSync('replies-{number}', lines.join('\\n'));");
    format!("const c = db.c{number};{HELPERS}\n{}\n{save}", script.body)
}

fn seeded(server: &Mongod, count: usize) -> Project {
    let p = Project::on(server);
    let document = |id: i32| {
        let (s, v) = (["a", "B", "A"][id as usize % 3], ["1", "2", "3", "x"][id as usize % 4]);
        doc! { "_id": id, "k": id % 4, "s": s, "n": 7_i64, "v": v, "tags": [id, 2], "sub": { "x": id, "z": 1.0 } }
    };
    for name in (0..count).map(|number| format!("c{number}")) {
        p.db.command(doc! { "createIndexes": &name, "indexes": [{ "key": { "u": 1 }, "name": "u", "unique": true, "sparse": true }] });
        p.db.insert(&name, (0..6).map(document));
    }
    p
}

fn without_generated_ids(text: &str) -> String {
    let is_id = |word: &str| word.len() == 24 && word.chars().all(|digit| digit.is_ascii_hexdigit());
    Vec::from_iter(text.split('"').map(|word| if is_id(word) { "an id" } else { word })).join("\"")
}

/// The script's replies, and the documents that it has left.
fn outcome(p: &Project, number: usize) -> (String, Vec<String>) {
    let documents = ["", "_moved"].iter().flat_map(|ending| p.db.all(&format!("c{number}{ending}")));
    let mut documents =
        Vec::from_iter(documents.map(|document| without_generated_ids(&format!("{document:?}"))));
    documents.sort();
    (without_generated_ids(&p.read(&format!("../replies-{number}"))), documents)
}

/// Returns how many scripts' collections the undo did not restore, and named.
fn check_undo(
    p: &Project,
    before: &std::collections::BTreeMap<String, crate::undo::Stored>,
    faults: &mut Vec<String>,
    scripts: &[Generated],
) -> usize {
    let undone = p.run("undo --yes --force --json");
    let (after, report) = (contents(&p.db), undone.json());
    let admitted = format!("{} {}", report["notKept"], report["conflicts"]);
    let is_named =
        |name: &str| admitted.split(|letter: char| !letter.is_alphanumeric()).any(|word| word == name);
    let mut named = 0;
    for (number, script) in scripts.iter().enumerate() {
        let name = format!("c{number}");
        if [name.clone(), format!("{name}_moved")].iter().any(|name| before.get(name) != after.get(name)) {
            named += 1;
            if undone.code != Some(3) || !is_named(&name) {
                faults.push(format!(
                    "the undo leaves {name} changed in silence: {:?}\n{}",
                    p.db.all(&name),
                    script.body
                ));
            }
        }
    }
    named
}

/// `SCRIPTS` and `SEED` choose others than the forty that every test run takes.
#[test]
fn generated_scripts_do_under_miri_what_they_do_alone_and_are_undone() {
    let setting = |name, default| std::env::var(name).map_or(default, |value| value.parse().unwrap());
    let (count, server) = (setting("SCRIPTS", PER_PROJECT), own_server());
    let (mut faults, mut in_transactions, mut failing, mut inexact) = (vec![], 0, 0, 0);
    for first in (0..count).step_by(PER_PROJECT) {
        let random = &mut fastrand::Rng::with_seed((setting("SEED", 1) * 1_000_000 + first) as u64);
        let scripts = Vec::from_iter((0..PER_PROJECT).map(|_| generator::script(random)));
        let alone = seeded(&server, scripts.len());
        let mut mongosh = alone.program("mongosh");
        mongosh.args([&(alone.uri() + "?serverSelectionTimeoutMS=30000"), "--quiet"]);
        for (number, script) in scripts.iter().enumerate() {
            alone.write(&format!("../{number}.js"), format!("(() => {{ {} }})();", body(number, script)));
            mongosh.args(["--file", &format!("{number}.js")]);
        }
        Ran::of(&mut mongosh).ok();
        let expected = Vec::from_iter((0..scripts.len()).map(|number| outcome(&alone, number)));
        failing += expected.iter().filter(|(replies, _)| replies.contains("\"error\"")).count();

        for mode in ["plain", "undo", "transaction"] {
            let p = seeded(&server, scripts.len());
            p.configure(json!({ "undo": mode != "plain", "batchWrites": mode != "plain" }));
            for (number, script) in scripts.iter().enumerate() {
                // Any error ends a transaction, and `runCommand` reports one only in its reply.
                let has_errors =
                    expected[number].0.contains("\"error\"") || script.body.contains("runCommand");
                let is_transactional = mode == "transaction" && script.fits_a_transaction && !has_errors;
                in_transactions += usize::from(is_transactional);
                let export = format!("export const transaction = {is_transactional};");
                p.write(&format!("g/{number}.js"), patch(&body(number, script)) + &export);
            }
            let before = contents(&p.db);
            p.ok("sync");
            for (number, script) in scripts.iter().enumerate() {
                let (found, expected) = (outcome(&p, number), &expected[number]);
                if found != *expected {
                    faults.push(format!(
                        "{mode}: {}\n  alone: {expected:?}\n  under miri: {found:?}",
                        script.body
                    ));
                }
            }
            if mode != "plain" {
                inexact += check_undo(&p, &before, &mut faults, &scripts);
            }
        }
    }
    println!(
        "{count} scripts, {failing} with errors, {in_transactions} also in a transaction; {inexact} inexact undos; {} faults",
        faults.len()
    );
    assert!(faults.is_empty(), "{}", faults.join("\n\n"));
    assert!(
        in_transactions > 0 && failing > 0 && inexact * 10 < count,
        "{in_transactions} {failing} {inexact}"
    );
}
