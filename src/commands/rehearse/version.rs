//! Checks whether the scratch server runs the same MongoDB release as the target.

use mongodb::bson::{Document, doc};

use super::{Finding, FindingCode};
use crate::{connect::Connection, model::values::integer};

pub async fn compare(target: &Connection, scratch: &Connection) -> Option<Finding> {
    let build = async |connection: &Connection| {
        connection.database.run_command(doc! { "buildInfo": 1 }).await.unwrap_or_default()
    };
    let (ours, theirs) = tokio::join!(build(target), build(scratch));
    let (target, scratch) = difference([&ours, &theirs], [&target.hello, &scratch.hello])?;
    let message = format!(
        "the target has {target} and the scratch server {scratch}, so scripts may act otherwise there"
    );
    Some(
        Finding::new(FindingCode::OtherVersion, message)
            .with_details(["name a mongod of the target's version with `mongod` in .mirirc".into()]),
    )
}

/// The two versions, if they differ by more than a patch release. If `buildInfo` was refused, the wire
/// versions are compared.
fn difference(builds: [&Document; 2], hellos: [&Document; 2]) -> Option<(String, String)> {
    if let [Ok(ours), Ok(theirs)] = builds.map(|build| build.get_str("version")) {
        let is_same = ours.split('.').take(2).eq(theirs.split('.').take(2));
        return (!is_same).then(|| (format!("MongoDB {ours}"), theirs.into()));
    }
    let [ours, theirs] = hellos.map(|hello| integer(hello, "maxWireVersion").unwrap_or_default());
    (ours != theirs).then(|| (format!("wire version {ours}"), theirs.to_string()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn releases_differ_and_patch_releases_do_not() {
        let (build, hello) =
            (|version: &str| doc! { "version": version }, |wire: i32| doc! { "maxWireVersion": wire });
        let hellos = [&hello(21), &hello(17)];
        assert_eq!(difference([&build("6.0.27"), &build("6.0.5")], hellos), None);
        assert_eq!(
            difference([&build("7.0.2"), &build("6.0.5")], hellos),
            Some(("MongoDB 7.0.2".into(), "6.0.5".into()))
        );
        assert_eq!(
            difference([&doc! {}, &build("6.0.5")], hellos),
            Some(("wire version 21".into(), "17".into()))
        );
        assert_eq!(difference([&doc! {}, &doc! {}], [&hello(17), &hello(17)]), None);
    }
}
