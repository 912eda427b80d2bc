//! Reads one entry of the reply to `$listSearchIndexes`.

use mongodb::bson::{Bson, Document};

use crate::model::{SearchIndex, values::integer};

/// A search index on the server, with its newest definition.
#[derive(Debug, Clone)]
pub struct Listed {
    pub index: SearchIndex,
    pub build: Build,
}

/// How far the newest definition has come. The server's `queryable` does not tell that, since the old
/// definition answers queries until the new one is ready.
#[derive(Debug, Clone, PartialEq)]
pub enum Build {
    Running,
    Ready,
    /// It answers queries, and has stopped following the collection.
    Stale,
    /// The build has failed, with this message from the server.
    Failed(String),
    /// The index was dropped, and its name is not free yet.
    Deleting,
}

impl Listed {
    pub fn read(listed: &Document) -> Self {
        let mut definition = listed.get_document("latestDefinition").cloned().unwrap_or_default();
        let inner_type = definition.remove("type");
        // Servers from before vector search state no type.
        let by_form = if definition.get_array("fields").is_ok() {
            SearchIndex::VECTOR_SEARCH
        } else {
            SearchIndex::SEARCH
        };
        let kind = listed.get("type").or(inner_type.as_ref()).and_then(Bson::as_str).unwrap_or(by_form);
        let name = listed.get_str("name").unwrap_or_default().into();
        Self { index: SearchIndex { name, kind: kind.into(), definition }, build: build_of(listed) }
    }
}

fn build_of(listed: &Document) -> Build {
    let status = |of: &Document| of.get_str("status").unwrap_or_default().to_owned();
    let version = |of: &Document, field| integer(of.get_document(field).ok()?, "version");
    let latest = version(listed, "latestDefinitionVersion").or(integer(listed, "latestVersion"));
    let is_latest = |generation: &&Document| {
        version(generation, "definitionVersion").zip(latest).is_none_or(|(own, latest)| own >= latest)
    };

    // Each search host has a main generation of the index, and a staged one while it builds another.
    let hosts =
        Vec::from_iter(listed.get_array("statusDetail").into_iter().flatten().filter_map(Bson::as_document));
    let newest = Vec::from_iter(
        hosts
            .iter()
            .map(|host| host.get_document("stagedIndex").or(host.get_document("mainIndex")).unwrap_or(host)),
    );
    let current = Vec::from_iter(newest.iter().copied().filter(is_latest));
    // The overall status may still be that of the old definition, until each host has heard of the new one.
    let is_known_everywhere = current.len() == hosts.len();
    let overall = Some(listed).filter(|_| is_known_everywhere);
    let statuses = Vec::from_iter(current.iter().copied().chain(overall).map(status));

    if ["DELETING", "DOES_NOT_EXIST"].contains(&status(listed).as_str()) {
        return Build::Deleting;
    }
    if statuses.iter().any(|status| status == "FAILED") {
        let mut speakers = current.iter().copied().chain([listed]).chain(hosts.iter().copied());
        return Build::Failed(
            speakers.find_map(|it| it.get_str("message").ok()).unwrap_or("the server gives no reason").into(),
        );
    }
    let is_switched =
        is_known_everywhere && hosts.iter().all(|host| host.get_document("stagedIndex").is_err());
    match () {
        () if !is_switched || statuses.iter().any(|status| status != "READY" && status != "STALE") => {
            Build::Running
        }
        () if statuses.iter().any(|status| status == "STALE") => Build::Stale,
        () => Build::Ready,
    }
}

#[cfg(test)]
mod tests {
    use mongodb::bson::doc;

    use super::*;

    #[test]
    fn an_index_is_ready_once_every_host_serves_its_newest_definition() {
        let generation = |status: &str, version: i32| doc! { "status": status, "definitionVersion": { "version": version } };
        let serving = |version| doc! { "mainIndex": generation("READY", version) };
        let staging = |staged: Document| doc! { "mainIndex": generation("READY", 1), "stagedIndex": staged };
        for (status, hosts, build) in [
            ("READY", vec![], Build::Ready),
            ("PENDING", vec![], Build::Running),
            ("READY", vec![serving(2), serving(2)], Build::Ready),
            ("READY", vec![serving(2), serving(1)], Build::Running),
            ("READY", vec![staging(generation("READY", 2))], Build::Running),
            ("FAILED", vec![doc! { "mainIndex": generation("FAILED", 1) }], Build::Running),
            (
                "READY",
                vec![staging(doc! { "status": "FAILED", "message": "no disk" })],
                Build::Failed("no disk".into()),
            ),
            ("STALE", vec![serving(2)], Build::Stale),
            ("DELETING", vec![serving(2)], Build::Deleting),
        ] {
            let listed = doc! { "status": status, "queryable": true, "latestDefinitionVersion": { "version": 2 }, "statusDetail": hosts };
            assert_eq!(Listed::read(&listed).build, build, "{listed}");
        }
    }
}
