//! What the server says that the user may do.

use std::collections::{BTreeMap, BTreeSet};

use mongodb::{
    Database,
    bson::{Bson, Document, doc},
};

/// A privilege action on a collection.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Need {
    pub action: &'static str,
    pub database: String,
    pub collection: String,
}

pub struct Rights(Vec<Document>);

impl Rights {
    /// Asks for the user's privileges. Returns `None` without a login, or if the server does not report them.
    pub async fn ask(database: &Database) -> Option<Self> {
        let status =
            database.run_command(doc! { "connectionStatus": 1, "showPrivileges": true }).await.ok()?;
        let privileges =
            status.get_document("authInfo").ok()?.get_array("authenticatedUserPrivileges").ok()?;
        let privileges: Vec<Document> = privileges.iter().filter_map(Bson::as_document).cloned().collect();
        (!privileges.is_empty()).then_some(Self(privileges))
    }

    pub fn grant(&self, need: &Need) -> bool {
        self.0.iter().any(|privilege| {
            let Ok(resource) = privilege.get_document("resource") else { return false };
            let names = |part, name: &str| resource.get_str(part).is_ok_and(|of| of.is_empty() || of == name);
            let mut actions = privilege.get_array("actions").into_iter().flatten().filter_map(Bson::as_str);
            (resource.contains_key("anyResource")
                || (names("db", &need.database) && names("collection", &need.collection)))
                && actions.any(|action| action == need.action || action == "anyAction")
        })
    }

    /// Describes the missing privileges, if any, as in "collMod on shop.users; insert, update on shop.log".
    pub fn lacking(&self, needs: &BTreeSet<Need>) -> Option<String> {
        let mut actions = BTreeMap::<String, Vec<&str>>::new();
        for need in needs.iter().filter(|need| !self.grant(need)) {
            actions.entry(format!("{}.{}", need.database, need.collection)).or_default().push(need.action);
        }
        let mut places = BTreeMap::<String, Vec<String>>::new();
        actions
            .into_iter()
            .for_each(|(place, actions)| places.entry(actions.join(", ")).or_default().push(place));
        let each: Vec<String> =
            places.iter().map(|(actions, places)| format!("{actions} on {}", places.join(", "))).collect();
        (!each.is_empty()).then(|| each.join("; "))
    }
}
