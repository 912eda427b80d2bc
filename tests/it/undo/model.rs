//! Generated sequences of writes. Each case has collections of its own, and all share one run and one undo.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use mongodb::bson::{Binary, DateTime, Regex, Timestamp, spec::BinarySubtype};

use super::*;

const FIELDS: [&str; 5] = ["a", "b", "n", "p", "2024"];
const PATHS: [&str; 9] = ["a", "b", "n", "p", "2024", "p.x", "p.y", "q.r.s", "list.0"];
const LITERALS: [&str; 8] =
    ["1", "'text'", "Long('7')", "Double(2)", "null", "{ y: 1, x: [2] }", "[1, 2]", "new Date(5)"];

/// `C` is the case's collection, `D` another, `F` a filter, `I` an `_id`, `P` and `Q` paths, `T` a field and `V` a value.
const ON_DOCUMENTS: &[&str] = &[
    "C.insertOne({ _id: I, a: V })",
    "C.insertMany([{ b: V }, { _id: I }, { _id: I, n: 1 }], { ordered: false })",
    "C.updateMany(F, { $set: { P: V } })",
    "C.updateMany(F, { $unset: { P: 1 }, $set: { z: V } })",
    "C.updateMany(F, { $rename: { P: Q } })",
    "C.updateMany(F, { $inc: { n: 1 }, $currentDate: { at: true } })",
    "C.updateMany(F, { $mul: { n: 1.5 }, $push: { list: V } })",
    "C.updateMany({ list: 2 }, { $set: { 'list.$': V } })",
    "C.updateMany({ list: { $type: 'array' } }, { $set: { 'list.$[one]': V } }, { arrayFilters: [{ one: 1 }] })",
    "C.updateMany(F, [{ $set: { P: '$b', r: { $rand: {} } } }, { $unset: T }])",
    "C.updateMany(F, [{ $replaceWith: { _id: '$_id', all: '$$ROOT' } }])",
    "C.updateMany(F, [{ $project: { T: 0 } }])",
    "C.updateMany({ $where: 'this.n > 1' }, { $set: { P: V } })",
    "C.updateMany({ a: 'TEXT' }, { $unset: { a: 1 } }, { collation: { locale: 'en', strength: 2 } })",
    "C.updateMany(F, { $set: { P: V } }, { upsert: true })",
    "C.updateOne(F, { $set: { P: V } })",
    "C.updateOne({ _id: I }, { $set: { P: V }, $unset: { b: 1 } }, { upsert: true })",
    "C.updateOne({ _id: I, n: 2 }, { $set: { P: V } }, { upsert: true })",
    "C.updateOne({ k: V }, { $inc: { n: 1 } }, { upsert: true })",
    "C.updateOne({ k: V }, [{ $set: { b: 1 } }], { upsert: true })",
    "C.replaceOne(F, { b: V, a: V }, { upsert: true })",
    "C.deleteOne(F)",
    "C.deleteMany(F)",
    "C.findOneAndUpdate(F, { $set: { P: V } }, { sort: { n: -1 }, upsert: true })",
    "C.findOneAndReplace({ k: 9 }, { k: 9, a: V }, { upsert: true })",
    "C.findOneAndDelete(F, { sort: { _id: -1 } })",
    "C.bulkWrite([{ updateMany: { filter: F, update: { $set: { m: 1 } } } }, { updateMany: { filter: { m: 1 }, update: { $unset: { P: 1 } } } }, { deleteOne: { filter: F } }, { deleteOne: { filter: F } }])",
    "C.bulkWrite([I, I, I, I].map((_id, n) => ({ updateOne: { filter: { _id }, update: { $set: { P: n } }, upsert: n > 2 } })))",
    "db.runCommand({ insert: C.getName(), documents: [{ a: V }] })",
    "db.runCommand({ update: C.getName(), updates: [{ q: F, u: { $max: { n: 3 } }, multi: true }] })",
    "C.find(F).forEach((d) => C.updateOne({ _id: d._id }, { $set: { P: V, copy: d.p } }))",
    "C.aggregate([{ $match: F }, { $set: { P: V } }, { $merge: C.getName() }]).toArray()",
    "C.aggregate([{ $project: { _id: 0, n: 1 } }, { $merge: D.getName() }]).toArray()",
    "C.aggregate([{ $match: F }, { $set: { P: V } }, { $out: D.getName() }]).toArray()",
    "miri.backfill({ collection: C, filter: F, batchSize: 3, update: (d) => ({ $set: { P: V, was: d.a } }) })",
];
const IN_A_TRANSACTION: &str = "const s = db.getMongo().startSession(), t = s.getDatabase(db.getName()).getCollection(C.getName());
    try { s.withTransaction(() => { t.updateMany(F, { $unset: { P: 1 } }); t.deleteOne(F); t.insertOne({ _id: I }); }) } finally { s.endSession() }";
const ON_COLLECTIONS: &[&str] = &[
    "C.drop()",
    "D.drop()",
    "C.renameCollection(D.getName(), true)",
    "D.renameCollection(C.getName() + '_new')",
    "C.renameCollection('aside' + C.getName()); D.renameCollection(C.getName()); db['aside' + C.getName()].renameCollection(D.getName())",
    "C.dropIndexes()",
    "C.createIndex({ P: -1 }, { sparse: true })",
    "db.runCommand({ collMod: C.getName(), validator: { never: { $exists: false } } })",
    "db.createView(C.getName() + '_view', C.getName(), [{ $match: F }])",
    "C.aggregate([{ $out: { db: db.getName() + '_sibling', coll: C.getName() } }]).toArray()",
    "db.getSiblingDB(db.getName() + '_sibling').getCollection(C.getName()).updateMany(F, { $rename: { P: Q } })",
    "db.adminCommand({ renameCollection: D.getFullName(), to: db.getName() + '_sibling.' + C.getName(), dropTarget: true })",
];

fn value(random: &mut fastrand::Rng) -> Bson {
    let all = [
        Bson::Int32(1),
        Bson::Int64(2),
        Bson::Double(3.0),
        Bson::Double(-0.0),
        Bson::Decimal128("1.50".parse().unwrap()),
        "text".into(),
        Bson::Null,
        Bson::Undefined,
        Bson::DateTime(DateTime::MAX),
        Bson::Timestamp(Timestamp { time: 1, increment: 2 }),
        Bson::RegularExpression(Regex { pattern: "a".into(), options: "sx".into() }),
        Bson::Binary(Binary { subtype: BinarySubtype::UserDefined(0x80), bytes: vec![7, 0] }),
        Bson::Symbol("s".into()),
        doc! { "y": 5.0, "10": 1_i64, "x": { "deep": [] }, "9": true }.into(),
        doc! { "x": 1, "y": 2 }.into(),
    ];
    random.choice(all).unwrap()
}

fn seed(db: &Db, name: &str, random: &mut fastrand::Rng) {
    let ids =
        [Bson::Int32(0), Bson::Int64(1), Bson::Double(2.0), 3.into(), "four".into(), doc! { "k": 5 }.into()];
    let documents = ids.map(|id| {
        let (mut document, mut fields) = (doc! { "_id": id, "list": [1, 2] }, FIELDS);
        random.shuffle(&mut fields);
        for field in &fields[..random.usize(3..=5)] {
            document.insert(*field, if *field == "n" { random.i32(0..4).into() } else { value(random) });
        }
        document
    });
    if name.starts_with('c') && db.is_behind_router() {
        db.shard(name, doc! { "_id": "hashed" });
    }
    db.insert(name, documents);
    db.command(doc! { "createIndexes": name, "indexes": [{ "key": { "n": 1 }, "name": "by n", "partialFilterExpression": { "n": { "$gt": 0 } } }] });
}

fn filled(template: &str, case: usize, random: &mut fastrand::Rng) -> String {
    let mut source = String::new();
    for piece in template.split_inclusive(|c: char| !c.is_ascii_alphabetic()) {
        let (word, rest) = piece.split_at(piece.trim_end_matches(|c: char| !c.is_ascii_alphabetic()).len());
        let mut one_of = |all: &[&str]| random.choice(all).unwrap().to_string();
        source += &match word {
            "C" => format!("db.c{case}"),
            "D" => format!("db.d{case}"),
            "F" => {
                one_of(&["{}", "{ n: { $gt: 1 } }", "{ a: { $exists: true } }", "{ _id: 1 }", "{ n: 77 }"])
            }
            "I" => one_of(&["0", "1", "2", "'four'", "{ k: 5 }", "6", "7"]),
            "P" | "Q" => format!("'{}'", one_of(&PATHS)),
            "T" => format!("'{}'", one_of(&FIELDS)),
            "V" => one_of(&LITERALS),
            _ => word.into(),
        };
        source += rest;
    }
    // The server may refuse it, or a part of it, and that must be undone too.
    format!("try {{ {source} }} catch (error) {{ if (!error.code && !error.writeErrors) throw error; }}\n")
}

/// `CASES` and `SEED` choose others than those that every test run takes.
fn generated(server: &Mongod, mut kinds: Vec<&str>, seed_offset: u64) -> (Project, fastrand::Rng) {
    let setting = |name, default| std::env::var(name).map_or(default, |value| value.parse().unwrap());
    let (p, mut random) = (keeping(server), fastrand::Rng::with_seed(setting("SEED", 1) * 10 + seed_offset));
    kinds.extend(std::ptr::eq(server, Mongod::shared()).then_some(IN_A_TRANSACTION));
    random.shuffle(&mut kinds);
    let (mut kinds, mut steps) = (kinds.iter().cycle(), [String::new(), String::new()]);
    for case in 0..setting("CASES", 12) as usize {
        for (db, name) in [(&p.db, "c"), (&p.db, "d"), (&sibling(&p), "c")] {
            seed(db, &format!("{name}{case}"), &mut random);
        }
        for step in &mut steps {
            for _ in 0..random.usize(2..=4) {
                *step += &filled(kinds.next().unwrap(), case, &mut random);
            }
        }
    }
    p.write("init/a.js", &steps[0]);
    p.write(
        "g/b.js",
        format!(
            "export const test = () => 1, down = () => {{}};\nexport async function up() {{\n{}}}",
            steps[1]
        ),
    );
    (p, random)
}

fn sibling(p: &Project) -> Db {
    p.db.sibling(&format!("{}_sibling", p.db.name()))
}

fn story(p: &Project, name: &str) -> String {
    let case: String = name.chars().filter(char::is_ascii_digit).collect();
    let all = p.read("init/a.js") + "// the next step\n" + &p.read("g/b.js");
    let is_its = |line: &&str| {
        line.starts_with("//") || ["c", "d"].iter().any(|kind| line.contains(&format!("db.{kind}{case}.")))
    };
    all.lines().filter(is_its).collect::<Vec<_>>().join("\n")
}

fn readable(stored: Option<&Stored>) -> String {
    let documents = stored
        .iter()
        .flat_map(|(_, all)| all)
        .map(|one| format!("{:?}\n", one.to_document().unwrap().to_string()));
    documents.chain(stored.map(|(definition, _)| definition.clone())).collect()
}

#[test]
fn each_collection_is_byte_for_byte_as_before() {
    for (offset, server) in [Mongod::shared(), Mongod::shared_standalone()].into_iter().enumerate() {
        let (p, _) = generated(server, [ON_DOCUMENTS, ON_COLLECTIONS].concat(), offset as u64);
        let all = || [contents(&p.db), contents(&sibling(&p))];
        let before = all();
        let said = p.ok("sync").text();
        let is_expected = |gap: &str| gap.contains("the sharding of") && p.db.is_behind_router();
        assert!(said.lines().filter(|line| line.contains("not kept")).all(is_expected), "{said}");
        assert!(before != all());
        let undone = p.run("undo --yes");
        for (before, now) in before.iter().zip(all()) {
            for name in before.keys().chain(now.keys()) {
                let (was, is) = (before.get(name), now.get(name));
                assert!(
                    was == is,
                    "{name}\n{}\nwas\n{}\nis\n{}\n{}",
                    story(&p, name),
                    readable(was),
                    readable(is),
                    undone.text()
                );
            }
        }
        undone.ok();
        assert_eq!(p.statuses(), "a New, b New");
        block_on(sibling(&p).0.drop()).unwrap();
    }
}

#[test]
fn no_write_of_the_application_is_lost() {
    for (offset, server) in [Mongod::shared(), Mongod::shared_standalone()].into_iter().enumerate() {
        let (p, mut random) = generated(server, ON_DOCUMENTS.to_vec(), 5 + offset as u64);
        p.db.insert("hot", (0..20).map(|id| doc! { "_id": id, "old": id, "hits": 0 }));
        p.write("g/c.js", patch("db.hot.updateMany({}, { $rename: { old: 'new' } })"));
        let before = contents(&p.db);
        p.ok("sync");
        // Each with a filter, and how many documents must match it afterwards.
        let (mut written, mut touched) = (vec![], vec![]);
        for name in before.keys().filter(|name| *name != "hot") {
            for (serial, document) in p.db.all(name).into_iter().enumerate() {
                let (own, mark) = (doc! { "_id": document.get("_id") }, format!("mark {serial}"));
                let path = random
                    .choice(PATHS)
                    .filter(|path| !path.contains('.') || document.get_document(&path[..1]).is_ok());
                match (random.u8(..5), path.filter(|path| *path != "q.r.s")) {
                    (0, _) => {
                        p.db.delete(name, own.clone());
                        written.push((name, own.clone(), 0));
                    }
                    (1 | 2, Some(path)) => {
                        p.db.update(name, own.clone(), doc! { "$set": { path: &mark } });
                        written.push((name, doc! { "_id": document.get("_id"), path: mark }, 1));
                    }
                    _ => continue,
                }
                touched.push((name, own));
            }
            p.db.insert(name, [doc! { "_id": "the application's", "n": 2 }]);
            written.push((name, doc! { "_id": "the application's", "n": 2 }, 1));
        }

        let is_over = &AtomicBool::new(false);
        let (undone, hits) = std::thread::scope(|scope| {
            let hit = || p.db.update("hot", doc! {}, doc! { "$inc": { "hits": 1 } });
            let application = scope.spawn(move || {
                std::iter::repeat_with(hit).take_while(|()| !is_over.load(SeqCst)).count() + 1
            });
            let undone = p.run("undo --yes --json");
            is_over.store(true, SeqCst);
            (undone, application.join().unwrap() as i32)
        });
        let report = undone.exits(3).json();
        assert_eq!(report["conflictCount"], report["conflicts"].as_array().unwrap().len());
        assert_eq!(
            p.db.count("hot", doc! { "hits": hits, "new": null, "$expr": { "$eq": ["$old", "$_id"] } }),
            20
        );
        for (name, filter, count) in written {
            assert_eq!(p.db.count(name, filter.clone()), count, "{name} {filter}\n{}", story(&p, name));
        }
        let now = contents(&p.db);
        for (name, (_, documents)) in before.iter().filter(|(name, _)| *name != "hot") {
            for document in documents {
                let id = document.to_document().unwrap().get("_id").unwrap().to_string();
                let is_touched =
                    touched.iter().any(|(of, own)| *of == name && own.get("_id").unwrap().to_string() == id);
                assert!(
                    is_touched || now[name].1.contains(document),
                    "{name} {id}\n{}\n{}",
                    story(&p, name),
                    readable(now.get(name))
                );
            }
        }
    }
}
