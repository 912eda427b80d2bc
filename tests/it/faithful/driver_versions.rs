//! Driver-style scripts on each generation of the Node.js driver.

use super::*;

const UP: &str = "exports.up = async (db) => {
  const users = db.collection('users');
  await users.updateMany({ k: 1 }, { $inc: { n: 1 } });
  await users.updateOne({ k: 7 }, { $set: { n: 0 } }, { upsert: true });
  await users.findOneAndUpdate({ k: 0 }, { $unset: { n: 1 } });
  await users.bulkWrite([{ insertOne: { document: { _id: 9 } } }, { deleteOne: { filter: { _id: 2 } } }]);
  const { deletedCount } = await users.deleteMany({ _id: { $in: [3, 4] } });
  const names = (await db.listCollections().toArray()).map(({ name }) => name);
  await db.collection('log').insertOne({ deletedCount, listsRecords: names.includes('migrations') });
};";

fn synced_with(version: &str) -> (Project, String, Ran) {
    let p = keeping(Mongod::shared());
    p.write("../node_modules/.keep", "");
    let driver = project::repository(&format!("tests/drivers/node_modules/mongodb-{version}"));
    std::os::unix::fs::symlink(driver, p.path("../node_modules/mongodb")).unwrap();
    p.db.insert("users", (0..6).map(|id| doc! { "_id": id, "k": id % 2, "n": 5_i64 }));
    p.write("1-a.js", UP);
    let before = format!("{:?}", contents(&p.db));
    let ran = p.ok("sync");
    let counts = [doc! {}, doc! { "n": 6 }, doc! { "k": 7 }].map(|filter| p.db.count("users", filter));
    assert_eq!((counts, p.db.count("log", doc! { "deletedCount": 2 })), ([5, 2, 1], 1), "{version}");
    (p, before, ran)
}

#[test]
fn from_driver_4_on_a_script_is_undone_exactly() {
    for version in ["4.1", "4.11", "4.17", "5.0", "5.9", "6.3", "6", "7"] {
        let (p, before, ran) = synced_with(version);
        ran.lacks("not kept");
        assert_eq!(p.db.count("log", doc! { "listsRecords": false }), 1, "{version}");
        p.ok("undo --yes");
        assert_eq!(format!("{:?}", contents(&p.db)), before, "{version}");
    }
}

#[test]
fn on_driver_3_a_script_runs_and_its_undo_does_not_pretend() {
    for version in ["3.6", "3.7"] {
        let (p, _, ran) = synced_with(version);
        ran.has("not kept");
        p.run("undo --yes").exits(3).has("nothing of it can be restored");
        assert_eq!(p.statuses(), "1-a Ok");
        p.run("undo --yes --force").exits(3);
        assert_eq!(p.statuses(), "1-a New");
    }
}
