use std::sync::Arc;

use super::*;
use crate::{model::ScriptId, script::Bundle};

/// `W` stands for a single write.
fn batching(group: &str, text: &str) -> Batching {
    let text = text.replace('W', "db.c.updateOne({ _id: d._id }, { $inc: { n: 1 } })");
    let analyzer = Analyzer::new(".".into());
    let script =
        analyzer.restore(&ScriptId::new(group, "a.js"), Arc::new(Bundle::single("a.js".into(), &text)));
    Batching::of(&analyzer, &script.unwrap(), Export::Up).unwrap()
}

fn of_up(body: &str) -> Batching {
    batching(
        "g",
        &format!(
            "export async function up() {{ {body} }}\nexport const down = () => {{ try {{ W }} catch {{}} }};"
        ),
    )
}

#[test]
fn a_write_may_wait_where_nothing_sees_its_outcome() {
    for body in [
        "db.c.find().forEach((d) => W);",
        "return db.c.find().sort({ a: 1 }).forEach(async function (d) { await W; });",
        "for (const d of all) { if (d.n) W; else continue; print(d._id); }",
        "all.forEach((d) => d.n && W);",
        "const fix = (d) => W; function each() { all.forEach(fix); } each();",
        "async function fix(d) { await W; } for (const d of all) await fix(d);",
        "for (const d of all) { try { d.n = JSON.parse(d.n); } catch {} W; }",
        "const made = db.c.insertOne({}); while (more()) W;",
    ] {
        let found = of_up(body);
        assert_eq!(found.methods, ["updateOne"], "{body}");
        assert!(matches!(&found.loops[..], [only] if only.why_slow.is_none()), "{body}");
    }
    assert_eq!(batching("init", "db.c.find().forEach((d) => W);").methods, ["updateOne"]);
    assert_eq!(
        batching(".", "module.exports = { async up(db) { for await (const d of all) await W; } };").methods,
        ["updateOne"]
    );
}

#[test]
fn a_write_does_not_wait_where_the_script_could_tell() {
    for (body, why) in [
        ("for (const d of all) n += W.modifiedCount;", "its result is used"),
        ("for (const d of all) W; print(W);", "its result is used"),
        ("all.map((d) => W);", "the caller of its function"),
        ("try { all.forEach((d) => W); } finally { done(); }", "`finally`"),
        (
            "function fix(d) { W; } for (const d of all) try { fix(d); } catch {}",
            "the caller of its function",
        ),
        (
            "const a = (d) => W, b = (d) => a(d); for (const d of all) print(b(d));",
            "the caller of its function",
        ),
        ("const fix = (d) => W; all.forEach(fix); retry(fix);", "the caller of its function"),
        ("all.forEach(async (d) => { await W; });", "not awaited"),
        ("const fix = async (d) => { await W; }; all.forEach((d) => fix(d));", "the caller of its function"),
        ("for (const d of all) await W.catch(() => {});", "its result is used"),
        ("for (const d of all) { W; fs.appendFileSync('done', d._id); }", "`fs`"),
        ("for (const d of all) W; await Promise.all(reads);", "`Promise`"),
        ("for (const d of all) W; print(db.c.update({}, {}));", "`update`"),
        ("for (const d of all) W; print(db.c[name]({}, {}));", "computes"),
        ("for (const d of all) W; print(db.c?.updateOne?.({}, {}));", "other than by calling"),
        ("function* g() { try { yield 1; } finally { tidy(); } } for (const d of g()) W;", "`finally`"),
    ] {
        let found = of_up(body);
        assert_eq!(found.methods, [""; 0], "{body}");
        assert!(
            found.loops[0].why_slow.as_ref().unwrap().contains(why),
            "{body}: {:?}",
            found.loops[0].why_slow
        );
    }
    for body in ["for (const d of all) W;", "await all.forEach((d) => W);"] {
        assert_eq!(
            batching(".", &format!("exports.up = async (db) => {{ {body} }};")).methods,
            [""; 0],
            "{body}"
        );
    }
}

#[test]
fn a_loop_that_also_reads_is_slow_although_its_writes_may_wait() {
    let found = of_up("db.c.find().forEach((d) => { d.o = db.owners.findOne({ _id: d.o }); W; });");
    assert_eq!(found.loops[0].place, "updateOne at a.js:1");
    assert_eq!(
        found.loops[0].why_slow.as_deref(),
        Some("the loop also calls db.owners.findOne, which must wait for it")
    );
}
