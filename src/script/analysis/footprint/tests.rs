use std::sync::Arc;

use proptest::prelude::*;
use serde_json::json;

use super::*;
use crate::{
    model::{
        Kind,
        footprint::{Footprint, Footprints},
    },
    script::{
        Analyzer, Bundle,
        source::{Link, SourceFile},
    },
};

/// A patch, with the helper `h` after a line of `---`.
fn read(text: &str, kind: Kind) -> Footprints {
    let (patch, helper) = text.split_once("---").unwrap_or((text, ""));
    let file = |text: &str, imports| SourceFile { path: "a.js".into(), text: Arc::from(text), imports };
    let files = vec![file(patch, vec![Link { specifier: "./h".into(), file: 1 }]), file(helper, vec![])];
    Analyzer::new("".into()).with(&Bundle { files }, |code| footprints(code, kind)).unwrap()
}

/// Prints a footprint as `users <read >written -taken a:b Effect`, one collection after another.
fn brief(footprint: &Footprint) -> String {
    let each = footprint.0.iter().map(|touch| {
        let marked = [("<", &touch.reads), (">", &touch.writes), ("-", &touch.takes)];
        let fields = marked
            .into_iter()
            .flat_map(|(mark, fields)| fields.iter().map(move |field| format!("{mark}{field}")));
        let moves = touch.moves.iter().map(|(from, to)| format!("{from}:{to}"));
        let name =
            format!("{}/{}", touch.at.database, touch.at.collection).trim_start_matches('/').to_owned();
        let effects = touch.effects.iter().map(|effect| format!("{effect:?}"));
        [name].into_iter().chain(fields).chain(moves).chain(effects).collect::<Vec<_>>().join(" ")
    });
    each.collect::<Vec<_>>().join("; ")
}

fn of_up(body: &str) -> Footprint {
    read(&format!("export const up = async () => {{ {body} }};"), Kind::Patch).up
}

#[test]
fn a_rename_is_found_however_it_is_spelt() {
    const CALL: &str = "updateMany({}, { $rename: { a: 'b' } })";
    for text in [
        "export const up = () => db.users.CALL",
        "export function up() { db['users'].CALL }",
        "exports.up = () => db.getCollection(`us${'ers'}`).CALL",
        "const NAME = 'users', users = db[NAME]; module.exports = { up() { users.CALL } }",
        "const { users } = db; export default { go() { users.CALL }, up() { this.go() } }",
        "const FROM = 'a', change = { $rename: { [FROM]: 'b' } }; export const up = () => db.users.updateMany({}, { ...change })",
        "import { move } from './h'; export const up = () => move('users', 'a', 'b') --- export function move(c, from, to) { db[c].updateMany({}, { $rename: { [from]: to } }) }",
        "const h = require('./h'); exports.up = () => h.move(db.users, { from: 'a' }) --- exports.move = (c, { from, to = 'b' }) => c.updateMany({}, { $rename: { [from]: to } })",
        "import make from './h'; const other = make('x', 'y'); export const { up } = make('a', 'b') --- export default (a, b) => ({ up: () => db.users.updateMany({}, { $rename: { [a]: b } }) })",
        "export const up = () => { for (const [from, to] of Object.entries({ a: 'b' })) db.users.updateMany({}, { $rename: { [from]: to } }) }",
        "export const up = () => { const names = ['users']; for (let i = 0; i < names.length; i++) db[names[i]].CALL }",
        "export const up = () => ['users'].forEach((name) => db[name].CALL)",
        "export const up = () => { const $rename = {}; $rename.a = 'b'; db.users.updateMany({}, { $rename }) }",
        "export const up = () => db.users.updateMany({}, { $rename: Object.fromEntries(['a'].map((f) => [f, 'b'])) })",
        "export const up = () => db.users.updateMany({}, [{ $set: { b: '$a' } }, { $unset: 'a' }])",
        "export const up = () => db.users.updateMany({}, [{ $addFields: { b: { $trim: { input: '$$ROOT.a' } }, a: '$$REMOVE' } }])",
        "export const up = () => db.users.updateMany({}, [{ $set: { b: '$a' } }, { $project: { a: 0 } }])",
        "export const up = () => db.users.aggregate([{ $set: { b: '$a' } }, { $unset: ['a'] }, { $out: 'users' }])",
        "export const up = () => db.users.bulkWrite([{ updateMany: { filter: {}, update: { $rename: { a: 'b' } } } }])",
        "export const up = () => db.runCommand({ update: 'users', updates: [{ q: {}, u: { $rename: { a: 'b' } } }] })",
        "export const up = () => { const bulk = db.users.initializeUnorderedBulkOp(); bulk.find({}).update({ $rename: { a: 'b' } }); bulk.execute() }",
        "export const up = () => miri.backfill({ collection: 'users', update: (d) => ({ $set: { b: d.a.trim() }, $unset: { a: 1 } }) })",
        "export const up = () => db.users.find().forEach((d) => { d.b = d.a; delete d.a; db.users.replaceOne({}, d) })",
        "export const up = () => { for (const { a, ...rest } of db.users.find().toArray()) db.users.replaceOne({}, { ...rest, b: a }) }",
        "export const up = () => { const all = [], c = db.users.find(); while (c.hasNext()) all.push({ updateOne: { update: { $set: { b: c.next().a }, $unset: { a: '' } } } }); db.users.bulkWrite(all) }",
        "export const up = () => { const s = db.getMongo().startSession(); s.withTransaction(() => s.getDatabase(db.getName()).users.CALL) }",
        "class Job { constructor(c) { this.c = c } run() { this.c.CALL } } export const up = () => new Job(db.users).run()",
        "import retry from 'retry'; export const up = () => retry(() => db.users.CALL)",
    ] {
        assert_eq!(brief(&read(&text.replace("CALL", CALL), Kind::Patch).up), "users <a >b -a a:b", "{text}");
    }
    let driver = format!("module.exports = {{ async up(db) {{ await db.collection('users').{CALL} }} }}");
    assert_eq!(brief(&read(&driver, Kind::Driver).up), "users <a >b -a a:b");
    let model =
        "{ namespace: 'shop.users', name: 'updateMany', filter: {}, update: { $rename: { a: 'b' } } }";
    let driver = format!("module.exports = {{ up: (db, client) => client.bulkWrite([{model}]) }}");
    assert_eq!(brief(&read(&driver, Kind::Driver).up.seen_from("shop")), "users <a >b -a a:b");
}

#[test]
fn each_kind_of_write_has_its_footprint() {
    for (body, expected) in [
        ("db.c.updateOne({ a: 1, $or: [{ b: 2 }] }, { $inc: { 'n.$[].m': 1 } })", "c <a <b <n.m >n.m"),
        ("db.c.updateOne({ _id: 1 }, { $set: { a: '$b' } }, { upsert: true })", "c <_id >a Inserts"),
        ("db.c.deleteMany({ $expr: { $eq: ['$a', 1] } })", "c <a Deletes"),
        (
            "db.c.updateMany({}, [{ $replaceRoot: { newRoot: { $mergeObjects: [{ a: 0 }, '$$ROOT'] } } }])",
            "c <a >* >a -*",
        ),
        ("db.c.drop()", "c Drops"),
        ("db.c.renameCollection('d', true)", "c Drops; d Arrives Overwrites"),
        ("db.adminCommand({ renameCollection: 'x.c', to: 'x.d' })", "x/c Drops; x/d Arrives"),
        ("db.getSiblingDB('x').c.insertOne({})", "x/c Inserts"),
        (
            "db.c.aggregate([{ $lookup: { from: 'd', localField: 'k', foreignField: 'j', as: 'it' } }, { $set: { n: '$it.name' } }, { $merge: 'c' }])",
            "c <it.name <k >n it.name:n; d <j <name",
        ),
        (
            "for (const o of db.c.find()) db.c.updateOne({ _id: o._id }, { $set: { n: db.d.findOne({ _id: o.d }).name } })",
            "c <_id <d >n; d <_id <name",
        ),
        ("db.c.updateMany({}, { $unset: { [__env.FIELD]: 1 } })", "c -*"),
        ("db[__env.NAME].drop()", "* Drops"),
        ("db.c.replaceOne({}, { a: 1 })", "c >a -*"),
        ("require('package').migrate(db.c)", "c <* >* -*"),
        ("load('other.js')", "*/* <* >* -*"),
    ] {
        assert_eq!(brief(&of_up(body)), expected, "{body}");
    }
}

#[test]
fn a_filter_keeps_the_conditions_that_are_known() {
    for (body, expected) in [
        (
            "db.c.updateMany({ a: { $exists: true }, at: { $lt: new Date() } }, { $set: { b: 1 } })",
            json!([{ "a": { "$exists": true } }]),
        ),
        (
            "db.c.updateMany({}, { $rename: { a: 'b' } })",
            json!([{ "$and": [{ "$or": [{ "a": { "$exists": true } }] }] }]),
        ),
        (
            "db.c.find({ a: null }).forEach((d) => db.c.updateOne({ _id: d._id }, { $set: { b: 1 } }))",
            json!([{ "a": null }]),
        ),
        ("const f = {}; if (x) f.a = 1; db.c.deleteMany(f)", json!([{}])),
        ("db.c.deleteMany(x ? { a: true } : { b: true })", json!([{ "a": true }, { "b": true }])),
        ("db.c.deleteMany({ a: true, ...more })", json!([{}])),
        ("db.c.deleteMany({ $or: [{ a: true }, { b: x }] })", json!([{ "$or": [{ "a": true }, {}] }])),
    ] {
        assert_eq!(json!(of_up(body).0[0].filters), expected, "{body}");
    }
}

#[test]
fn the_workers_commands_have_a_footprint_too() {
    let commands = [
        json!({ "update": "users", "$db": "shop", "updates": [{ "q": { "a": null }, "u": { "$rename": { "a": "b" } } }] }),
        json!({ "drop": "log", "$db": "other" }),
    ];
    assert_eq!(brief(&of_commands(&commands).seen_from("shop")), "users <a >b -a a:b; other/log Drops");
}

#[test]
fn endless_code_ends_as_unknown() {
    let nested = "while (x) { ".repeat(40) + "db.c.find()" + &"}".repeat(40);
    assert!(!of_up(&nested).is_readable());
    assert_eq!(brief(&of_up("const a = {}; a.a = a; const f = () => f(f); f(); db.c.find(a)")), "c <a");
}

proptest! {
    #![proptest_config(crate::seeded(400))]

    #[test]
    fn no_call_makes_it_panic(
        calls in prop::collection::vec((
            r"(db|db\.c|db\.c\.find\(\)|x|o|l|Object|miri|f)",
            "(update|aggregate|bulkWrite|runCommand|renameCollection|backfill|assign|fromEntries|entries|push|reduce|map|call|find|getName)",
            prop::collection::vec(r"(o|l|f|x|db|1|'a'|\[\]|\{\}|\[o\]|\.\.\.l|\{ \$out: o \}|\{ update: o \})", 0..3),
        ), 1..6),
    ) {
        let each = calls.iter().map(|(receiver, method, arguments)| format!("o.v = {receiver}.{method}({});", arguments.join(", ")));
        let footprint = of_up(&format!("const o = {{}}, l = [o], f = (a) => a; {}", each.collect::<String>()));
        prop_assert!(footprint.0.iter().all(|touch| !touch.at.collection.is_empty() || calls.iter().any(|call| call.1 == "getName")));
    }
}
