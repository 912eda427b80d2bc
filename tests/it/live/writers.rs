//! Two versions of an application write all the time, through both halves of a rename.

use std::{
    collections::BTreeMap,
    sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst},
    thread,
    time::Duration,
};

use super::*;

/// Inserts, edits and deletes users of its own until `stop`. Returns each user's last address, and fails on a rejection.
fn write(
    db: &Db,
    seed: u64,
    fields: &[&str],
    writes: &AtomicUsize,
    stop: &AtomicBool,
) -> BTreeMap<String, String> {
    let (mut random, mut addresses) = (fastrand::Rng::with_seed(seed), BTreeMap::new());
    for number in (0..).take_while(|_| !stop.load(SeqCst)) {
        let address = format!("{seed}-{number}@example.com");
        let mut values: Document =
            fields.iter().map(|field| ((*field).to_owned(), address.as_str().into())).collect();
        let known = random.choice(addresses.keys()).cloned();
        match (known, random.u8(..10)) {
            (Some(id), 0) => {
                db.command(doc! { "delete": "users", "deletes": [{ "q": { "_id": &id }, "limit": 1 }] });
                addresses.remove(&id);
            }
            (Some(id), 1..=6) => {
                db.command(
                    doc! { "update": "users", "updates": [{ "q": { "_id": &id }, "u": { "$set": values } }] },
                );
                addresses.insert(id, address);
            }
            _ => {
                values.insert("_id", &address);
                db.command(doc! { "insert": "users", "documents": [values] });
                addresses.insert(address.clone(), address);
            }
        }
        writes.fetch_add(1, SeqCst);
        thread::sleep(Duration::from_millis(random.u64(..8)));
    }
    addresses
}

/// Stops the writers when the test ends in any way, so that a failure does not hang it.
struct Stop<'a>(&'a AtomicBool);

impl Drop for Stop<'_> {
    fn drop(&mut self) {
        self.0.store(true, SeqCst);
    }
}

#[test]
fn no_write_of_either_version_is_rejected_or_lost() {
    let p = Project::new();
    let declare = |field: &str| {
        declare(&p, field);
        // The new version writes both fields until its next release.
        p.edit("_schema/users.json", r#""additionalProperties":false"#, r#""additionalProperties":true"#);
    };
    p.configure(json!({ "undo": true }));
    declare("mail");
    p.ok("sync");
    p.ok("create --rename users.mail=email");
    declare("email");
    let (writes, stops) = ([0, 0].map(AtomicUsize::new), [false, false].map(AtomicBool::new));
    let write_more = |version: usize| {
        let enough = writes[version].load(SeqCst) + 50;
        wait_until("the application has written", || writes[version].load(SeqCst) >= enough);
    };
    let expected = thread::scope(|scope| {
        let [stop_old, stop_new] = [Stop(&stops[0]), Stop(&stops[1])];
        let old = scope.spawn(|| write(&p.db, 1, &["mail"], &writes[0], &stops[0]));
        write_more(0);
        p.ok("sync --before-deploy");
        let new = scope.spawn(|| write(&p.db, 2, &["mail", "email"], &writes[1], &stops[1]));
        write_more(1);
        drop(stop_old);
        let mut all = old.join().unwrap();
        p.ok("sync");
        write_more(1);
        drop(stop_new);
        all.extend(new.join().unwrap());
        all
    });
    let address_of = |user: &Document| {
        (user.get_str("_id").unwrap().to_owned(), user.get_str("email").unwrap().to_owned())
    };
    assert_eq!(BTreeMap::from_iter(p.db.all("users").iter().map(address_of)), expected);
    assert_eq!(p.db.index_names("users"), ["email_1"]);
    p.ok("status --check");
}
